"""Choosing among the paths of one problem, and judging the one chosen."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor
from torch.linalg import vector_norm

from torchmam._solvers.gda.candidate import Candidate, ranked
from torchmam._solvers.gda.settings import GDA

_HOPELESS = 14  # times that a path may back off
_MANY = 16  # variables, from which on a mirror image is not worth refining


def broken(candidate: Candidate) -> bool:
    return candidate.reading.caution >= _HOPELESS


def stalled(candidate: Candidate) -> bool:
    """Whether grid after grid has left the path far from settled, so that finer ones are a waste."""
    recent = candidate.lineage()[:4]
    return len(recent) == 4 and all(past.reading.residual > 3e-4 for past in recent)


def winner(candidates: Sequence[Candidate], settings: GDA, tolerance: float) -> Candidate:
    """The lowest path, or a settled one that ties with it.

    Where a saddle has several unstable directions the descents from it all cost nothing, and a path can
    wander among them without ever settling.
    """
    order = ranked(candidates)
    margin = order[0].action + 0.3 * tolerance * order[0].size
    return next((c for c in order if c.trusted and c.settled(tolerance) and c.action <= margin), order[0])


def total_error(best: Candidate, rivals: Sequence[Candidate], settings: GDA) -> float:
    """The path's own error, plus what it would gain by being the lowest."""
    lowest = min((rival.action for rival in rivals if rival.trusted), default=best.action)
    return best.error(settings.order) + max(best.action - lowest, 0.0)


def accepted(best: Candidate, rivals: Sequence[Candidate], settings: GDA, tolerance: float) -> bool:
    """Hamilton's equations hold, H is conserved, and refinement no longer changes the action."""
    return (
        best.trusted
        and best.settled(tolerance)
        and best.conserves_energy(tolerance)
        and total_error(best, rivals, settings) <= tolerance * best.size
    )


def survivors(candidates: Sequence[Candidate], tolerance: float) -> list[Candidate]:
    """The distinct paths that a finer grid could still show to be the lowest."""
    order = [candidate for candidate in ranked(candidates) if not broken(candidate)]
    best = order[0]
    if not best.trusted:
        return order
    kept: list[Candidate] = []
    for candidate in sorted(order, key=lambda c: not c.settled(tolerance)):
        if not candidate.trusted or candidate.reading.residual > 2e-3:
            hopeful = candidate.coarser is None or (
                candidate.action - 3 * candidate.reading.defect < 1.05 * best.action
            )
        else:
            hopeful = candidate.action - best.action <= 3 * (_doubt(candidate) + _doubt(best))
        if (hopeful or candidate is best) and not any(same_climb(candidate, other) for other in kept):
            kept.append(candidate)
    return kept


def same_climb(a: Candidate, b: Candidate) -> bool:
    """Whether two paths spend the same action in the same place. What follows the climb is free."""
    if not (a.trusted and b.trusted) or abs(a.action - b.action) > 0.02 * a.size:
        return False
    if a.phi.shape[-1] >= _MANY and abs(a.action - b.action) < 1e-7 * a.size:
        return True
    extent = vector_norm(a.phi - a.phi[0], dim=-1).max()
    return bool(vector_norm(_centre(a) - _centre(b)) < 0.005 * extent)


def _centre(candidate: Candidate) -> Tensor:
    assert candidate.integral is not None
    weights = candidate.integral.action.abs() + 1e-300
    return weights @ candidate.integral.phi / weights.sum()


def _doubt(candidate: Candidate) -> float:
    """How far finer grids may yet move the action."""
    if candidate.coarser is None:
        return max(candidate.reading.defect, 0.01 * candidate.size)
    return abs(candidate.action - candidate.coarser.action)
