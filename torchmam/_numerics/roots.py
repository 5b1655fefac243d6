"""Newton's method from a point that is already near its root."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmam._numerics.dense import identity


def newton_step(jacobian: Tensor, drift: Tensor, rate: Tensor) -> Tensor:
    """`-J^-1 b`, leaving alone any mode far slower than `rate (...)`, such as a translation.

    The real part of `(J + i e)^-1` is `J / (J^2 + e^2)`. Unlike a pseudo-inverse it does not depend on
    the units of the variables, and it does not square the condition number.
    """
    eye = identity(drift)
    shifted = torch.complex(jacobian, (1e-7 * rate)[..., None, None] * eye.expand_as(jacobian))
    return -torch.linalg.solve_ex(shifted, drift.unsqueeze(-1).to(shifted.dtype))[0].real.squeeze(-1)


def polish_root(
    linearised: Callable[[Tensor], Sequence[Tensor]], x: Tensor, rate: Tensor, tolerance: float, steps: int
) -> tuple[Tensor, bool]:
    """The roots near `x (..., n)`, and whether the last step was within `tolerance`.

    `linearised` gives the function and its Jacobian, and `rate` is as in `newton_step`.
    """
    for _ in range(steps):
        value, jacobian = linearised(x)
        step = newton_step(jacobian, value, rate)
        x = x + step
        if not (step.abs() > tolerance).any():
            break
    return x, bool((step.abs() <= tolerance).all())
