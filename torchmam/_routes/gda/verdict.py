"""Choosing among the paths of one problem, and judging the one chosen."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchmam._routes.ranking import Standing, lowest, outline, same_route
from torchmam._routes.survey import Survey
from torchmam._solvers.gda.candidate import GridPath, ranked
from torchmam._solvers.gda.settings import GDA

_HOPELESS = 14  # times that a path may back off
_CLOSE = 0.02  # how well coarse grids know an action


def broken(candidate: GridPath) -> bool:
    return candidate.reading.backoffs >= _HOPELESS


def stalled(candidate: GridPath) -> bool:
    """Whether grid after grid has left the path far from settled, so that finer ones are a waste."""
    recent = candidate.lineage()[:4]
    return len(recent) == 4 and all(past.reading.residual > 3e-4 for past in recent)


def winner(candidates: Sequence[GridPath], settings: GDA, tolerance: float) -> GridPath:
    """The lowest path, or a settled one that ties with it.

    Where a saddle has several unstable directions the descents from it all cost nothing, and a path can
    wander among them without ever settling.
    """
    order = ranked(candidates)
    standings = [
        Standing(c.action if c.trusted else math.inf, c.trusted and c.settled(tolerance)) for c in order
    ]
    return order[lowest(standings, 0.3 * tolerance * order[0].size)]


def total_error(best: GridPath, competitors: Sequence[GridPath], settings: GDA) -> float:
    """The path's own error, plus what it would gain by being the lowest."""
    least = min((rival.action for rival in competitors if rival.trusted), default=best.action)
    return best.error(settings.order) + max(best.action - least, 0.0)


def accepted(best: GridPath, competitors: Sequence[GridPath], settings: GDA, tolerance: float) -> bool:
    """Hamilton's equations hold, H is conserved, and refinement no longer changes the action."""
    return (
        best.trusted
        and best.settled(tolerance)
        and best.conserves_energy(tolerance)
        and total_error(best, competitors, settings) <= tolerance * best.size
    )


def survivors(survey: Survey, candidates: Sequence[GridPath], tolerance: float) -> list[GridPath]:
    """The distinct paths that a finer grid could still show to be the lowest."""
    order = [candidate for candidate in ranked(candidates) if not broken(candidate)]
    best = order[0]
    if not best.trusted:
        return order
    kept: list[GridPath] = []
    for candidate in sorted(order, key=lambda c: not c.settled(tolerance)):
        if not candidate.trusted or candidate.reading.residual > 2e-3:
            hopeful = candidate.coarser is None or (
                candidate.action - 3 * candidate.reading.defect < 1.05 * best.action
            )
        else:
            hopeful = candidate.action - best.action <= 3 * (_doubt(candidate) + _doubt(best))
        if (hopeful or candidate is best) and not any(same_climb(survey, candidate, other) for other in kept):
            kept.append(candidate)
    return kept


def same_climb(survey: Survey, a: GridPath, b: GridPath) -> bool:
    """Whether two paths spend the same action in the same place."""
    if not (a.trusted and b.trusted):
        return False
    outlines = []
    for c in (a, b):
        assert c.integral is not None
        outlines.append(
            outline(survey, c.owner, c.integral.phi, c.integral.dt.cumsum(0), c.integral.action.cumsum(0))
        )
    return same_route(survey, outlines, (a.action, b.action), _CLOSE)


def _doubt(candidate: GridPath) -> float:
    """How far finer grids may yet move the action."""
    if candidate.coarser is None:
        return max(candidate.reading.defect, 0.01 * candidate.size)
    return abs(candidate.action - candidate.coarser.action)
