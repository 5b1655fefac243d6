"""Paths that enter the basin of their end, and then pay to climb back to its saddle.

Next to slow modes that is a local minimum. The free flow shows that the rest of its action is wasted.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch

from torchmam._dynamics.curves import running_sum
from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.graph import Crossing, FixedPoint
from torchmam._dynamics.scales import Scales
from torchmam._routes.frozen import separatrix_of, slow_passes
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.problem import Guess
from torchmam._solvers.result import Result

_ROUGH = 0.02  # how far off the action spent up to a point may be
_PAUSE = 0.1  # of the highest Lagrangian, both before and after
_WASTED = 1e-4  # of the action: with less to go, a point is too near to the separatrix for the flow to tell
_TRIED = 12  # points of the pauses
_TOLERANCE = 1e-3  # spans, in each step of the flow
_NEAR = 0.03  # of the way from the end to the nearest other fixed point
_LOOKED_BACK = 64  # points, for the separatrix


class Recrossing(NamedTuple):
    """The action that a path had spent on entering the basin, and a first path that stays on its edge."""

    bound: float
    path: FirstPath | None

    def excludes(self, result: Result) -> bool:
        return result.action.item() > (1 + _ROUGH) * self.bound

    def verdict(self, result: Result) -> Result:
        """On a result that lies above the bound."""
        excess = result.action.item() - self.bound
        message = (
            "did not converge: a path entered the basin of the end and then climbed back out, "
            f"so the action is at most about {self.bound:.3g}"
        )
        error = result.error_estimate + excess
        return replace(result, converged=False, error_estimate=error, message=message, _memory=None)


def recrossing(survey: Survey, owner: int, result: Result) -> Recrossing | None:
    """Of the result or one of its local minima, if that shows the result to be too high."""
    if not (saddles := slow_passes(survey, owner)):
        return None
    action = result.action.item()
    for route in (result, *result.local_minima):
        limit = action - max(10 * route.error_estimate, (_WASTED if route is result else _ROUGH) * action)
        if (beyond := _free_from(survey, owner, route, limit)) is not None:
            crossings = filter(None, survey.crossings([(owner, saddle) for saddle in saddles]))
            paths = (_along_the_separatrix(survey, owner, route, beyond, crossing) for crossing in crossings)
            return Recrossing(route.cumulative_action[beyond].item(), next(filter(None, paths), None))
    return None


def _free_from(survey: Survey, owner: int, result: Result, limit: float) -> int | None:
    """The first point of a pause from which the flow reaches the end, with less than `limit` spent."""
    spent = result.cumulative_action
    rates = (spent.diff() / result.time.diff()).nan_to_num(0.0, 0.0)
    highest = rates.cummax(0).values.minimum(rates.flip(0).cummax(0).values.flip(0))
    pauses = ((rates < _PAUSE * highest) & (spent[1:] < limit)).nonzero()[:, 0]
    if not len(pauses):
        return None
    pauses = pauses[torch.linspace(0, len(pauses) - 1, _TRIED).round().long().unique()]
    system, known, end = survey.system.select([owner]), survey.graphs[owner].states(), survey.points[owner][1]
    assert end is not None
    scales, goal = Scales(system, known[None]), end.state[None, None]
    radius = _NEAR * scales.clearance(goal, known[None])
    trails, _ = follow_flow(
        system,
        result.path[None, pauses],
        scales,
        0.1 * result.time.diff()[None, pauses],
        arrived=lambda x: scales.distance(x, goal) < radius,
        tolerance=_TOLERANCE,
    )
    free = pauses[(scales.distance(trails[:, :, -1], goal) < radius)[0]]
    return int(free[0]) if len(free) else None


def _along_the_separatrix(
    survey: Survey, owner: int, result: Result, beyond: int, crossing: Crossing
) -> FirstPath | None:
    """From where it crossed before point number `beyond`, if the flow leads from there to this saddle."""
    saddle, way = crossing
    assert isinstance(saddle, FixedPoint)
    edge, first = separatrix_of(survey, owner, saddle), max(1, beyond - _LOOKED_BACK)
    states = edge.chart.coordinates(result.path[first : beyond + 1])
    nearest = min(range(len(states)), key=lambda index: edge.miss(states[index]), default=None)
    if nearest is None or (trail := edge.trail(states[nearest])) is None or not trail.durations:
        return None
    along, steps = edge.polygon(trail)
    climb, times = result.path[: first + nearest], result.time[: first + nearest + 1]
    times = running_sum(torch.cat([times.diff(), steps, way.time.diff(prepend=0 * way.time[:1])]))
    guess = Guess(torch.cat([climb, along, way.path]), time=times)
    return FirstPath(owner, guess, crossing, len(climb) + len(steps), frozen=True)
