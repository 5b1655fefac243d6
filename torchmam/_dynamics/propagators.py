"""Hamilton's equations, linearised over a stretch of time, in a form that stiffness cannot overflow.

A covariance `Q` at the beginning becomes `kick + flow Q (1 - focus Q)^-1 flow^T`. That solves Riccati's
equation `dQ/dt = D + A Q + Q A^T + Q H_xx Q`, passes through its poles, and doubles in one product: the
structure-preserving doubling of Chu, Fan and Lin, Linear Algebra Appl. 396, 55 (2005).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import Curvature

_SHORT = 0.5  # the norm of a step's generator, up to which its exponential is taken whole


class Propagator(NamedTuple):
    flow: Tensor  # (..., n, n)
    kick: Tensor  # the covariance that the stretch adds
    focus: Tensor  # what H_xx adds up to
    growth: Tensor  # (...): the integral of tr(H_xx Q) from Q = 0, as a principal value
    sign: Tensor  # (...): -1 past an odd number of poles

    def then(self, later: Propagator) -> Propagator:
        eye = torch.eye(self.flow.shape[-1], dtype=self.flow.dtype, device=self.flow.device)
        meeting = eye - self.kick @ later.focus
        factor, pivots, _ = torch.linalg.lu_factor_ex(meeting)
        flow, kick = torch.linalg.lu_solve(factor, pivots, torch.cat([self.flow, self.kick], -1)).chunk(2, -1)
        diagonal, swapped = (
            factor.diagonal(dim1=-2, dim2=-1),
            pivots != torch.arange(1, len(eye) + 1, device=eye.device),
        )
        sign, log = torch.where(swapped, -diagonal, diagonal).sign().prod(-1), diagonal.abs().log().sum(-1)
        return Propagator(
            later.flow @ flow,
            _symmetric(later.kick + later.flow @ kick @ later.flow.mT),
            _symmetric(self.focus + self.flow.mT @ later.focus @ flow),
            self.growth + later.growth - log,
            self.sign * later.sign * sign,
        )

    def select(self, rows: slice | int) -> Propagator:
        return Propagator(*(part[rows] for part in self))

    def chained(self) -> Propagator:
        """The stretches along the first axis, one after another."""
        steps = self
        while (count := len(steps.flow)) > 1:
            pairs = steps.select(slice(0, count - 1, 2)).then(steps.select(slice(1, count, 2)))
            rest = steps.select(slice(count // 2 * 2, count))
            steps = Propagator(*map(torch.cat, zip(pairs, rest, strict=True)))
        return steps.select(0)


def propagators(blocks: Curvature, durations: Tensor) -> Propagator:
    """Over `durations (...)` at constant `blocks (..., n, n)`, in units that give all variables one size."""
    noise, jacobian, second = (block * durations[..., None, None] for block in blocks)
    a, b, c = (block.abs().sum(-1).max().item() for block in (noise, jacobian, second))
    size = b + math.sqrt(a * c)
    doublings = max(0, math.ceil(math.log2(size / _SHORT))) if 0 < size < math.inf else 0
    balance = a / size if 0 < a < math.inf and size > 0 else 1.0  # between the state and the momentum
    generator = torch.cat(
        [torch.cat([jacobian, noise / balance], -1), torch.cat([-second * balance, -jacobian.mT], -1)], -2
    )
    upper, lower = torch.linalg.matrix_exp(generator / 2**doublings).chunk(2, -2)
    (_, onward), (back, adjoint) = upper.chunk(2, -1), lower.chunk(2, -1)
    inverse, (sign, log) = torch.linalg.inv_ex(adjoint)[0], torch.linalg.slogdet(adjoint)
    trace = jacobian.diagonal(dim1=-2, dim2=-1).sum(-1) / 2**doublings
    step = Propagator(inverse.mT, balance * onward @ inverse, -inverse @ back / balance, -log - trace, sign)
    for _ in range(doublings):
        step = step.then(step)
    return step


def gramian(jacobian: Tensor, noise: Tensor, duration: Tensor) -> Tensor:
    """The covariance that `noise (..., n, n)` builds up from a point in a `duration (...)`."""
    return propagators(Curvature(noise, jacobian, torch.zeros_like(noise)), duration).kick


def _symmetric(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)
