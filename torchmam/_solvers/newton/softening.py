"""Degenerate noise, by the method of multipliers.

With no noise in some direction there is no Lagrangian. So H gains `(p - m) . M (p - m) / 2`, with `M` a small
noise in every direction. Each round takes the last one's momentum as its multiplier `m`, and once that stands
still the term is gone. `M` need not vanish, which would narrow the valley until Newton's method crawls.
"""

from __future__ import annotations

import torch

from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh, norms

FIRST = 0.1  # the noise first added, relative to the fluctuations at the start
LEAST = 1e-11
_SLOW = 0.05  # of the last round's remainder: above this the multipliers settle too slowly
_WEIGHT = 0.5  # of the action, that `m . M m / 2` may add up to. With more the minimum may vanish
_FIRST_WEIGHT = 0.15  # the same, before multipliers are first used
_FIRST_WEIGHT_IF_EVENED = 1e-3  # where the noise is only uneven, early multipliers make the rounds crawl
_SHRINK = 0.2
# Remainders that directions which are hard to steer may yet cost: flat, and for each unit of softening.
_HIDDEN = (10.0, 1e3)


def multipliers_of(mesh: Mesh) -> torch.Tensor:
    """The momenta, less the degrees that no velocity has. Those could never be met, and would only grow."""
    slopes, weights = mesh.basis.slopes[:, :-1], mesh.basis.weights
    return (slopes / (weights @ slopes.square())) @ (slopes.mT * weights) @ mesh.momenta


def review(bvp: BoundaryProblem, candidate: Candidate) -> list[float]:
    """Take the added term out of the action, and set its error. Returns what it shows of each element's."""
    assert candidate.multipliers is not None
    mesh, settled = candidate.mesh, multipliers_of(candidate.mesh)
    change, rough = (
        (bvp.added_energy(part) * mesh.weights).sum(-1)[0]
        for part in (settled - candidate.multipliers, mesh.momenta - settled)
    )
    remainder = change.sum().item()
    candidate.action += remainder
    candidate.remainders.append(remainder)
    candidate.softening_error = (_HIDDEN[0] + _HIDDEN[1] * candidate.softening) * remainder
    return rough.tolist()


def lighten(bvp: BoundaryProblem, candidate: Candidate) -> None:
    """Lower the added noise until it is small in the directions in which this path is pushed.

    While it does much of the work, the momenta are far from the true ones, and no multipliers are used.
    """
    mesh, multipliers = candidate.mesh, multipliers_of(candidate.mesh)

    def weight() -> float:
        added = bvp.softened([candidate.softening], [False]).added_energy(multipliers)
        return (added * mesh.weights).sum().item()

    allowed = _FIRST_WEIGHT if bvp.lacks_noise.any() else _FIRST_WEIGHT_IF_EVENED
    if candidate.has_multipliers:
        trusted = candidate.settled or not candidate.history
        while trusted and candidate.softening > LEAST and weight() > _WEIGHT * candidate.action > 0:
            candidate.softening *= _SHRINK
    elif (share := weight() / max(candidate.action, 1e-300)) > allowed:
        candidate.softening *= _SHRINK ** (1 + 1.5 * min(share, 1.0))
        candidate.remainders = []
    else:
        candidate.has_multipliers, candidate.remainders = bool(multipliers.any()), []


def tighten(candidate: Candidate) -> None:
    """After a round that reached its minimum and left too large an error."""
    *earlier, last = candidate.remainders
    if earlier and last > _SLOW * earlier[-1]:
        candidate.softening *= _SHRINK


def retreat(candidate: Candidate) -> None:
    """After a round that found no minimum, and fell below zero."""
    candidate.softening *= _SHRINK
    candidate.remainders = []
    candidate.relaxed = candidate.settled = candidate.has_multipliers = False


def shortcuts(bvp: BoundaryProblem, mesh: Mesh) -> list[float]:
    """What one path may waste by leaving its first fixed point, and by reaching its last, in a finite time.

    The waste is `p . C p / 2` at that end. With degenerate noise such a path can be stationary, since
    `H = 0` no longer forces `p = 0` there, and then no other estimate sees it.
    """
    momenta = mesh.interpolate(mesh.momenta, mesh.times[:, [0, -1]])
    allowed = 4 * torch.stack([bvp.start_offset, bvp.end_offset], 1)
    return (0.5 * norms(momenta, bvp.spread) ** 2 - allowed).clamp_min(0)[0].tolist()
