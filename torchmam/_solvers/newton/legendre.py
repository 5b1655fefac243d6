"""The action of a mesh: the Legendre transform at each Gauss point, and each element's best duration."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import momentum_curvature
from torchmam._solvers.momentum import convex_along
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.chain import forward
from torchmam._solvers.newton.mesh import Mesh

_ITERATIONS = 40
_LONGEST = 1e8  # relaxation times in one element; with more, rounding would blur the times of the others


class Iterate(NamedTuple):
    """A mesh with its action, and H and its gradient at the Gauss points."""

    coefficients: Tensor
    durations: Tensor
    momenta: Tensor
    energy: Tensor  # (B, E, Q)
    by_phi: Tensor  # (B, E, Q, n)
    by_p: Tensor  # (B, E, Q, n)
    pieces: Tensor  # (B, E): the action of each element
    action: Tensor  # (B,); infinite for a path that the noise cannot drive

    @property
    def mesh(self) -> Mesh:
        return Mesh(self.coefficients, self.durations, self.momenta)

    def select(self, members: Tensor | slice) -> Iterate:
        return Iterate(*(part[members] for part in self))

    def put(self, members: Tensor, other: Iterate) -> Iterate:
        return Iterate(
            *(mine.index_copy(0, members, theirs) for mine, theirs in zip(self, other, strict=True))
        )


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(..., n, n), (..., n) -> (..., n)`."""
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


def inverse_root(noise: Tensor) -> Tensor:
    """`G` with `G^T G = noise^-1`; NaN where `noise (..., n, n)` is not positive definite."""
    first = noise.flatten(0, -3)[0]
    uniform = bool((noise == first).all())  # additive noise needs one factor, not one for each point
    factor, failures = torch.linalg.cholesky_ex(first if uniform else noise)
    root = forward(factor, torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device))
    return root.masked_fill_((failures > 0)[..., None, None], math.nan)


def push(root: Tensor, vectors: Tensor) -> Tensor:
    """`G @ vectors`, for one `G` or one for each point."""
    return vectors @ root.mT if root.ndim == 2 else apply(root, vectors)


def settle(bvp: BoundaryProblem, mesh: Mesh, accuracy: Tensor, root: Tensor | None = None) -> Iterate:
    """Maximise over the momenta, and minimise over free durations, to within `accuracy (B,)` of the action.

    `root` is an `inverse_root` of `H_pp` from a nearby path, used for as long as it serves.
    """
    basis = mesh.basis
    phi, tangent = basis.values @ mesh.coefficients, basis.slopes @ mesh.coefficients
    h, p = mesh.durations, mesh.momenta
    energy, by_phi, by_p = bvp.gradients(phi, p)
    # Zero momentum scores zero, so one that scores far below it, or overflows, is a worse start.
    work = (p * tangent).sum(-1) - h.unsqueeze(-1) * energy
    wild = ~(work > -1e3 * accuracy[:, None, None] - 10 * work.nanmedian().abs()) | ~by_p.sum(-1).isfinite()
    if wild.any():
        p, root = p.masked_fill(wild.unsqueeze(-1), 0), None
        energy, by_phi, by_p = bvp.gradients(phi, p)
    feasible = bvp.feasible(phi)
    share, last = torch.ones_like(energy), torch.full_like(accuracy, math.inf)
    for iteration in range(_ITERATIONS + 1):
        if root is None:
            root = inverse_root(momentum_curvature(bvp, phi, p))
            if (concave := root[..., -1, -1].isnan() & (p != 0).any(-1)).any():  # it began past a pole
                p = p.masked_fill(concave.unsqueeze(-1), 0)
                energy, by_phi, by_p = bvp.gradients(phi, p)
                root = inverse_root(momentum_curvature(bvp, phi, p))
        along, flow = push(root, tangent), push(root, by_p)
        miss = along / h[..., None, None] - flow
        gains = 0.5 * h * (miss.square().sum(-1) @ basis.weights)
        best, saving = h, 0 * h
        if bvp.geometric and iteration < _ITERATIONS - 10:  # the momenta must settle, even if these do not
            best, saving = _best_durations(h, along, flow, energy, basis.weights, _LONGEST / bvp.rate)
        gain = (gains + 0.05 * saving).sum(-1)
        pending = (gain > accuracy) & feasible
        if iteration == _ITERATIONS or not pending.any():
            break
        # The model behind `best` holds only where Newton's full step is trusted.
        best = torch.where((share == 1).all(-1), best.clamp(h / 4, h * 4), h)
        velocity = tangent / best[..., None, None]
        change = share.unsqueeze(-1) * push(root.mT, along / best[..., None, None] - flow)
        new_energy, new_by_phi, new_by_p = bvp.gradients(phi, p + change)
        slack = 1e-13 * (energy.abs() + (p * velocity).sum(-1).abs())
        slack = slack + 1e-4 * accuracy[:, None, None] / best.unsqueeze(-1)
        # The step must gain, and H must be convex along it.
        growth = new_energy - energy
        better = (growth <= (change * velocity).sum(-1) + slack) & convex_along(
            change, growth, by_p, new_by_p, slack
        )
        if ((gain > 0.05 * last) & pending).any() or not better[pending].all():
            root = None
        h, last, keep = best, gain, better.unsqueeze(-1)
        p, energy = torch.where(keep, p + change, p), torch.where(better, new_energy, energy)
        by_phi, by_p = torch.where(keep, new_by_phi, by_phi), torch.where(keep, new_by_p, by_p)
        share = torch.where(better, (4 * share).clamp_max(1), share / 8)
    pieces = ((p * tangent).sum(-1) - h.unsqueeze(-1) * energy) @ basis.weights + gains
    action = pieces.sum(-1)
    settled = gains.sum(-1) <= torch.maximum(accuracy, 1e-9 * action)
    action = torch.where(feasible & settled & action.isfinite(), action, math.inf)
    return Iterate(mesh.coefficients, h, p, energy, by_phi, by_p, pieces, action)


def time_costs(along: Tensor, flow: Tensor, energy: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """With a duration `h`, an element's action is about `(moving / h + waiting h) / 2` plus a constant."""
    return along.square().sum(-1) @ weights, (flow.square().sum(-1) - 2 * energy) @ weights


def _best_durations(
    h: Tensor, along: Tensor, flow: Tensor, energy: Tensor, weights: Tensor, longest: Tensor
) -> tuple[Tensor, Tensor]:
    """The durations that are best if H is quadratic in the momentum, and the action that they save."""
    moving, waiting = time_costs(along, flow, energy, weights)
    best = (moving / waiting.clamp_min(1e-300)).sqrt().clamp(h / 1e3, h * 1e3).minimum(longest.unsqueeze(-1))
    return best, 0.5 * (moving * (1 / h - 1 / best) + waiting * (h - best))
