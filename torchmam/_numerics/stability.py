"""The linear theory at a fixed point: its growing modes, and the fluctuations around it."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def newton_step(jacobian: Tensor, drift: Tensor, rate: Tensor) -> Tensor:
    """`-J^-1 b`, leaving alone any mode far slower than `rate (...)`, such as a translation.

    The real part of `(J + i e)^-1` is `J / (J^2 + e^2)`. Unlike a pseudo-inverse it does not depend on
    the units of the variables, and it does not square the condition number.
    """
    eye = torch.eye(drift.shape[-1], dtype=drift.dtype, device=drift.device)
    shifted = torch.complex(jacobian, (1e-7 * rate)[..., None, None] * eye.expand_as(jacobian))
    return -torch.linalg.solve_ex(shifted, drift.unsqueeze(-1).to(shifted.dtype))[0].real.squeeze(-1)


def spectrum(jacobian: Tensor) -> Tensor:
    """Eigenvalues. LAPACK aborts the process on NaN, so such a matrix counts as zero."""
    return torch.linalg.eigvals(torch.nan_to_num(jacobian, 0.0, 0.0, 0.0))


def unstable_count(eigenvalues: Tensor) -> Tensor:
    """The number of growing modes. A translation, which the grid makes only nearly neutral, is not one."""
    growth = eigenvalues.real
    floor = torch.maximum(1e-4 * growth.amax(-1), 1e-11 * eigenvalues.abs().amax(-1))
    return (growth > floor.unsqueeze(-1)).sum(-1)


def is_stable(eigenvalues: Tensor) -> Tensor:
    """Whether every mode decays."""
    return eigenvalues.real.amax(-1) < -1e-11 * eigenvalues.abs().amax(-1)


def slow_rate(eigenvalues: Tensor) -> Tensor:
    """The modulus of the slowest mode that is not neutral, or 1 if there is none."""
    size = eigenvalues.abs()
    slowest = torch.where(size > 1e-9 * size.amax(-1, keepdim=True), size, math.inf).amin(-1)
    return torch.where(slowest.isfinite(), slowest, 1.0)


def covariance(jacobian: Tensor, noise: Tensor, eigenvalues: Tensor) -> Tensor:
    """`C` with `A C + C A^T + a = 0`: the stationary covariance around a stable state.

    Elsewhere `A` is first shifted to be stable, which still gives a scale for each direction that
    transforms with the coordinates. Smith's doubling needs only products, and tolerates a defective `A`.
    """
    slow = slow_rate(eigenvalues)
    shift = torch.where(is_stable(eigenvalues), 0.0, eigenvalues.real.amax(-1).clamp_min(0) + slow)
    shifted = eigenvalues - shift.unsqueeze(-1)
    pole = (shifted.abs().amax(-1) * shifted.abs().amin(-1)).sqrt()
    decay = ((shifted + pole.unsqueeze(-1)) / (shifted - pole.unsqueeze(-1))).abs().amax()
    eye = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device)
    inverse = torch.linalg.inv_ex(jacobian - (shift + pole)[..., None, None] * eye)[0]
    cayley = eye + 2 * pole[..., None, None] * inverse
    total = 2 * pole[..., None, None] * inverse @ noise @ inverse.mT
    decay = decay.nan_to_num(0.5).clamp(0.5, 1 - 1e-13)
    for _ in range(math.ceil(math.log2(-20 / math.log(decay.item())))):
        total = total + cayley @ total @ cayley.mT
        cayley = cayley @ cayley
    return 0.5 * (total + total.mT)


def filled(spread: Tensor, fallback: Tensor, share: float = 1e-10) -> Tensor:
    """A covariance made invertible, with the variance of `fallback` where it has none."""
    variance = spread.diagonal(dim1=-2, dim2=-1)
    extra = torch.where(variance > 0, share * variance, fallback.diagonal(dim1=-2, dim2=-1))
    return spread + torch.diag_embed(extra)


def inverse(spread: Tensor) -> Tensor:
    """Of covariances `(B, n, n)`; of its diagonal, where one is not positive definite."""
    factor, failures = torch.linalg.cholesky_ex(spread)
    diagonal = torch.diag_embed(spread.diagonal(dim1=-2, dim2=-1).abs().sqrt())
    return torch.cholesky_inverse(torch.where((failures > 0)[:, None, None], diagonal, factor))
