"""Lyapunov's equation: the covariance that noise builds up at a point, or across a periodic orbit."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._numerics.dense import identity, symmetric
from torchmam._numerics.riccati import Curvature, propagators
from torchmam._numerics.stability import is_stable, slow_rate, spectrum


def covariance(jacobian: Tensor, noise: Tensor, eigenvalues: Tensor | None = None) -> Tensor:
    """`C` with `A C + C A^T + a = 0`: the stationary covariance around a stable state.

    Elsewhere `A` is first shifted to be stable, which still gives a scale for each direction that
    transforms with the coordinates. Smith's doubling needs only products, and tolerates a defective `A`.
    """
    eigenvalues = spectrum(jacobian) if eigenvalues is None else eigenvalues
    slow = slow_rate(eigenvalues)
    shift = torch.where(is_stable(eigenvalues), 0.0, eigenvalues.real.amax(-1).clamp_min(0) + slow)
    shifted = eigenvalues - shift.unsqueeze(-1)
    pole = (shifted.abs().amax(-1) * shifted.abs().amin(-1)).sqrt()
    decay = ((shifted + pole.unsqueeze(-1)) / (shifted - pole.unsqueeze(-1))).abs().amax()
    eye = identity(noise)
    inverse = torch.linalg.inv_ex(jacobian - (shift + pole)[..., None, None] * eye)[0]
    cayley = eye + 2 * pole[..., None, None] * inverse
    total = 2 * pole[..., None, None] * inverse @ noise @ inverse.mT
    decay = decay.nan_to_num(0.5).clamp(0.5, 1 - 1e-13)
    return symmetric(doubled(cayley, total, math.ceil(math.log2(-20 / math.log(decay.item()))))[1])


def doubled(flow: Tensor, increment: Tensor, doublings: int) -> tuple[Tensor, Tensor]:
    """The map `C -> flow C flow^T + increment`, repeated `2^doublings` times."""
    for _ in range(doublings):
        flow, increment = flow @ flow, increment + flow @ increment @ flow.mT
    return flow, increment


class PeriodicSteps:
    """A turn of a periodic orbit in `K` steps, with the direction of the orbit itself projected out.

    `noise` and `jacobian (K, n, n)` belong to the middle of each step. The unit `tangents (K, n)` belong to
    its beginning, as do `normals`, those of the sections across the orbit, with `normal . tangent = 1`.
    """

    def __init__(
        self, noise: Tensor, jacobian: Tensor, durations: Tensor, tangents: Tensor, normals: Tensor
    ) -> None:
        steps = propagators(Curvature(noise, jacobian, torch.zeros_like(noise)), durations)
        self._along = tangents.unsqueeze(-1) * tangents.unsqueeze(-2)
        self.across = identity(noise) - tangents.unsqueeze(-1) * normals.unsqueeze(-2)
        onto = self.across.roll(-1, 0)
        self.flows, self.increments = onto @ steps.flow @ self.across, onto @ steps.covariance @ onto.mT

    def covariance(self) -> Tensor:
        """Before each step. Running compositions give every phase, and the last one a whole turn."""
        flows, sums = self.flows, self.increments
        for power in range(math.ceil(math.log2(len(flows)))):
            later, gap = flows[2**power :], 2**power
            sums = torch.cat([sums[:gap], sums[gap:] + later @ sums[:-gap] @ later.mT])
            flows = torch.cat([flows[:gap], later @ flows[:-gap]])
        _, spread = doubled(flows[-1], sums[-1], 26)  # enough for any multiplier that is told from 1
        return (sums + flows @ spread @ flows.mT).roll(1, 0)

    def precision(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Its inverse across the orbit, and the covariance that takes such a momentum back to its offset."""
        size = covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
        whole = covariance + size * (self._along + 1e-12 * identity(covariance))
        return self.across.mT @ inverse(whole) @ self.across, self.across @ whole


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
