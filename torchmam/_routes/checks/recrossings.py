"""Paths that enter a basin, pay to climb back out, and only then go to its stable state.

Next to slow modes that is a local minimum. The free flow shows that the action between is wasted.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.descents import descent_along
from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.graph import Crossing, Descent, FixedPoint
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.separatrix import has_slow_modes
from torchmam._limits import BLOCKS
from torchmam._numerics.curves import running_sum
from torchmam._problem.doubts import Doubt, NotChecked
from torchmam._problem.problem import Guess
from torchmam._problem.result import Result
from torchmam._routes.chains import end_to_end
from torchmam._routes.checks.base import NOT_NEEDED, ROUGH_BOUND, Check, Refutation
from torchmam._routes.frozen import separatrix_of, slow_passes
from torchmam._routes.survey import FirstPath, Survey

_WASTE = "a path entered a basin and then climbed back out for nothing"
_PAUSE = 0.1  # of the highest Lagrangian, both before and after
_WASTED = 1e-4  # of the action: with less to go, a point is too near to the separatrix for the flow to tell
_TRIED = 16  # points of the pauses
_TOLERANCE = 1e-3  # spans, in each step of the flow
_NEAR = 0.01  # of the way from a stable state to the nearest other fixed point
_LOOKED_BACK = 64  # points, for the separatrix


class Recrossings(Check):
    name = "climbs back across a separatrix"

    def declines(self, survey: Survey, owner: int) -> str:
        start, end = survey.points[owner]
        if not (survey.geometric and survey.variables > 1 and start and end and start.stable and end.stable):
            return NOT_NEEDED
        if survey.extended[owner] or survey.system.on_grid:
            return "the slow modes of a medium are those of its nucleus"
        return BLOCKS.exceeded_by(survey.variables)

    def refutes(self, survey: Survey, owner: int, result: Result) -> Refutation | None:
        return recrossing(survey, owner, result)

    def doubt(self, survey: Survey, owner: int, result: Result, tolerance: float) -> Doubt | None:
        reason, passes = BLOCKS.exceeded_by(survey.variables), survey.graphs[owner].passes
        if (
            not reason
            or survey.extended[owner]
            or survey.system.on_grid
            or not any(map(has_slow_modes, passes))
        ):
            return None
        return NotChecked(
            f"{self.name}, since {reason}; the barrier has slow modes, so a lower route may exist"
        )


class _Shortcut(NamedTuple):
    """The flow from one point of a path to a stable state, which a later point is at."""

    left: int
    rejoined: int
    way: Descent


def recrossing(survey: Survey, owner: int, result: Result) -> Refutation | None:
    """Of the result or one of its local minima, if that shows the result to be too high."""
    if not (saddles := slow_passes(survey, owner)):
        return None
    action = result.action.item()
    for route in (result, *result.local_minima):
        spent, margin = route.cumulative_action, max(10 * route.error_estimate, _WASTED * action)
        for cut in _shortcuts(survey, owner, route, action - margin):
            bound = (route.action - spent[cut.rejoined] + spent[cut.left]).item()
            last = cut.way.target is survey.points[owner][1]
            if bound > action - max(margin, 0.0 if last and route is result else ROUGH_BOUND * action):
                continue
            if not last:
                return Refutation(bound, _WASTE, _spliced(survey, owner, route, cut))
            crossings = filter(None, survey.crossings([(owner, saddle) for saddle in saddles]))
            paths = (_along_the_separatrix(survey, owner, route, cut.left, way) for way in crossings)
            return Refutation(bound, _WASTE, next(filter(None, paths), None))
    return None


def _shortcuts(survey: Survey, owner: int, route: Result, limit: float) -> Iterator[_Shortcut]:
    """From the pauses at which less than `limit` is spent, in their order."""
    spent, steps = route.cumulative_action, route.time.diff()
    rates = (spent.diff() / steps).nan_to_num(0.0, 0.0)
    highest = rates.cummax(0).values.minimum(rates.flip(0).cummax(0).values.flip(0))
    pauses = ((rates < _PAUSE * highest) & (spent[1:] < limit)).nonzero()[:, 0]
    if not len(pauses):
        return
    pauses = pauses[torch.linspace(0, len(pauses) - 1, _TRIED).round().long().unique()]
    system, graph = survey.system.select([owner]), survey.graphs[owner]
    scales, wells = Scales(system, graph.states()[None]), [point for point in graph.points if point.stable]
    goals = graph.states(wells)[None]
    radii = _NEAR * scales.clearance(goals, graph.states()[None])

    def inside(x: Tensor) -> Tensor:
        return scales.distances(x, goals) < radii

    (trails,), (times,) = follow_flow(
        system,
        route.path[None, pauses],
        scales,
        0.1 * steps[None, pauses],
        arrived=lambda x: inside(x).any(-1),
        tolerance=_TOLERANCE,
    )
    passed = inside(route.path[None])[0]
    for row, well in inside(trails[None, :, -1])[0].nonzero().tolist():
        left = int(pauses[row])
        if wells[well] is not survey.points[owner][0] and len(later := passed[left:, well].nonzero()):
            yield _Shortcut(left, left + int(later[-1]), descent_along(trails[row], times[row], wells[well]))


def _spliced(survey: Survey, owner: int, route: Result, cut: _Shortcut) -> FirstPath | None:
    """By way of the flow, and on to the same last saddle."""
    saddle = None if route.saddle is None else survey.locate([owner], route.saddle[None, None])[0][0]
    if saddle is None or (crossing := survey.crossings([(owner, saddle)])[0]) is None:
        return None
    path = torch.cat([route.path[: cut.left + 1], cut.way.path, route.path[cut.rejoined + 1 :]])
    steps = route.time.diff()
    times = running_sum(torch.cat([steps[: cut.left], cut.way.steps, steps[cut.rejoined :]]))
    top = int(survey.scales.select([owner]).distance(path[None], saddle.state[None, None]).argmin())
    return FirstPath(owner, Guess(path, time=times), crossing, top, frozen=True)


def _along_the_separatrix(
    survey: Survey, owner: int, route: Result, beyond: int, crossing: Crossing
) -> FirstPath | None:
    """From where it crossed before point number `beyond`, if the flow leads from there to this saddle."""
    saddle = crossing.saddle
    assert isinstance(saddle, FixedPoint)
    edge, first = separatrix_of(survey, owner, saddle), max(1, beyond - _LOOKED_BACK)
    states = edge.chart.coordinates(route.path[first : beyond + 1])
    nearest = min(range(len(states)), key=lambda index: edge.miss(states[index]), default=None)
    if nearest is None or (trail := edge.trail(states[nearest])) is None:
        return None
    along, steps = edge.polygon(trail)
    climb = torch.cat([route.path[: first + nearest], along[:1]]), route.time[: first + nearest + 1].diff()
    guess, top = end_to_end(route.path[0], [climb, (along, steps)], crossing)
    return FirstPath(owner, guess, crossing, top, frozen=True)
