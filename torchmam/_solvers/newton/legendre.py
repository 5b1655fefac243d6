"""The action of a mesh: the Legendre transform at each Gauss point, and each element's best duration."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._solvers.momentum import convex_along
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.compliance import Compliance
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


def settle(
    bvp: BoundaryProblem, mesh: Mesh, accuracy: Tensor, compliance: Compliance | None = None
) -> Iterate:
    """Maximise over the momenta, and minimise over free durations, to within `accuracy (B,)` of the action.

    A `compliance` from a nearby path is used for as long as it serves.
    """
    basis = mesh.basis
    phi, tangent = basis.values @ mesh.coefficients, basis.slopes @ mesh.coefficients
    h, p = mesh.durations, mesh.momenta
    energy, by_phi, by_p = bvp.on_mesh(phi, p)
    # Zero momentum scores zero, so one that scores far below it, or overflows, is a worse start.
    work = vecdot(p, tangent) - h.unsqueeze(-1) * energy
    worse = ~(work > -1e3 * accuracy[:, None, None] - 10 * work.nanmedian().abs()) | ~by_p.sum(-1).isfinite()
    if worse.any():
        p, compliance = p.masked_fill(worse.unsqueeze(-1), 0), None
        energy, by_phi, by_p = bvp.on_mesh(phi, p)
    feasible, pace = bvp.feasible(phi), None
    share, last = torch.ones_like(energy), torch.full_like(accuracy, math.inf)
    for iteration in range(_ITERATIONS + 1):
        if compliance is None:
            compliance, pace = bvp.solver.compliance(bvp, phi, p), None
            if compliance.concave is not None and (past := compliance.concave & (p != 0).any(-1)).any():
                p = p.masked_fill(past.unsqueeze(-1), 0)  # it began past a pole
                energy, by_phi, by_p = bvp.on_mesh(phi, p)
                compliance = bvp.solver.compliance(bvp, phi, p)
        miss = (tangent / h[..., None, None]).sub_(by_p)
        pull = compliance(miss)
        gains = 0.5 * h * (vecdot(miss, pull) @ basis.weights)
        best, saving = h, 0 * h
        if bvp.geometric and iteration < _ITERATIONS - 10:  # the momenta must settle, even if these do not
            pace = compliance(tangent) if pace is None else pace
            flow = vecdot(by_p, pace) / h.unsqueeze(-1) - vecdot(by_p, pull)
            costs = time_costs(vecdot(tangent, pace), flow, energy, basis.weights)
            if bvp.duration_limit is not None:
                penalty = 2 * bvp.duration_penalty * (costs[0] > costs[1] * bvp.duration_limit.square())
                costs = costs[0] + penalty * bvp.duration_limit.square(), costs[1] + penalty
            best, saving = _best_durations(h, *costs, _LONGEST / bvp.rate)
        gain = (gains + 0.05 * saving).sum(-1)
        pending = (gain > accuracy) & feasible
        if iteration == _ITERATIONS or not pending.any():
            break
        # The model behind `best` holds only where Newton's full step is trusted.
        best = torch.where((share == 1).all(-1), best.clamp(h / 4, h * 4), h)
        if pace is not None:
            pull.addcmul_(pace, (1 / best - 1 / h)[..., None, None])
        change = pull.mul_(share.unsqueeze(-1))
        new_energy, new_by_phi, new_by_p = bvp.on_mesh(phi, p + change)
        slack = 1e-13 * (energy.abs() + vecdot(p, tangent).abs() / best.unsqueeze(-1))
        slack = slack + 1e-4 * accuracy[:, None, None] / best.unsqueeze(-1)
        # The step must gain, and H must be convex along it.
        growth = new_energy - energy
        better = (growth <= vecdot(change, tangent) / best.unsqueeze(-1) + slack) & convex_along(
            change, growth, by_p, new_by_p, slack
        )
        if ((gain > 0.05 * last) & pending).any() or not better[pending].all():
            compliance = None
        h, last, keep = best, gain, better.unsqueeze(-1)
        p, energy = torch.where(keep, p + change, p), torch.where(better, new_energy, energy)
        by_phi, by_p = torch.where(keep, new_by_phi, by_phi), torch.where(keep, new_by_p, by_p)
        share = torch.where(better, (4 * share).clamp_max(1), share / 8)
    pieces = (vecdot(p, tangent) - h.unsqueeze(-1) * energy) @ basis.weights + gains + bvp.duration_cost(h)
    action = pieces.sum(-1) + bvp.terminal_cost(mesh)
    settled = gains.sum(-1) <= torch.maximum(accuracy, 1e-9 * action)
    action = torch.where(feasible & settled & action.isfinite(), action, math.inf)
    return Iterate(mesh.coefficients, h, p, energy, by_phi, by_p, pieces, action)


def time_costs(along: Tensor, flow: Tensor, energy: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """With a duration `h`, an element's action is about `(moving / h + waiting h) / 2` plus a constant.

    `along` and `flow` are the squares of the tangent and of `dH/dp`, in the metric of the compliance.
    """
    return along @ weights, (flow - 2 * energy) @ weights


def _best_durations(h: Tensor, moving: Tensor, waiting: Tensor, longest: Tensor) -> tuple[Tensor, Tensor]:
    """The durations that are best if H is quadratic in the momentum, and the action that they save."""
    best = (moving.clamp_min(0) / waiting.clamp_min(1e-300)).sqrt()
    best = best.clamp(h / 1e3, h * 1e3).minimum(longest.unsqueeze(-1))
    return best, 0.5 * (moving * (1 / h - 1 / best) + waiting * (h - best))
