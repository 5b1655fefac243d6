"""Routes that cross each separatrix with their slow variables frozen, far from its saddle.

A path through the saddle itself must drag those variables there. A minimiser finds it cheaper to cross
several times, and waits for them in the wells between. That is a local minimum, and far too high.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch

from torchmam._dynamics.chart import chart_for
from torchmam._dynamics.descents import DESCENT_STEPS, TOLERANCE, descend
from torchmam._dynamics.graph import Crossing, Descent, FixedPoint, Leg
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.separatrix import SLOW, Separatrix, has_slow_modes
from torchmam._limits import BLOCKS
from torchmam._numerics.curves import move_ends
from torchmam._routes.chains import Piece, cheapest_chains, end_to_end, with_tails
from torchmam._routes.survey import FirstPath, Survey

_FROZEN = 0.1  # of the unstable rate: a faster mode seldom misleads the other first paths
_SETTLING = 3.0  # e-folds of the unstable mode, for the fast ones to decay
_APART = 2e-3  # spans: a crossing nearer than this to its saddle in the slow modes is no route of its own


class _Pass(NamedTuple):
    """A point of a separatrix with its two descents, and its flow to the saddle."""

    point: FixedPoint
    onward: Piece
    scales: Scales


def slow_passes(survey: Survey, owner: int) -> list[FixedPoint]:
    """The known saddles with slow modes, for a transition between stable states of a small system."""
    start, end = survey.points[owner]
    plain = survey.geometric and 1 < survey.variables <= BLOCKS and not survey.system.clocked
    medium = survey.extended[owner] or survey.system.on_grid
    if medium or not (plain and start and end and start.stable and end.stable):
        return []
    return list(filter(has_slow_modes, survey.graphs[owner].passes))


def separatrix_of(survey: Survey, owner: int, saddle: FixedPoint) -> Separatrix:
    system, marks = survey.system.select([owner]), torch.cat([survey.ends[owner], saddle.state[None]])[None]
    chart = chart_for(system, marks, logs=False)
    return Separatrix(chart, Scales(system, marks), chart.coordinates(saddle.state))


def frozen_routes(survey: Survey, owner: int, most: int) -> list[FirstPath]:
    if not any(has_slow_modes(saddle, _FROZEN) for saddle in slow_passes(survey, owner)):
        return []
    routes = (
        _route(survey, owner, legs, crossing) for _, legs, crossing in cheapest_chains(survey, owner, most)
    )
    return [route for route in routes if route]


def _route(survey: Survey, owner: int, legs: list[Leg], crossing: Crossing | None) -> FirstPath | None:
    pieces, found, frozen = [], None, False
    for leg in legs:
        if leg.climbs:
            found = _frozen_pass(survey, owner, leg)
        top = found.point if found else leg.top
        way = top.descent_to(leg.descent.target) if found else leg.descent
        assert way is not None
        piece = _brief(found.scales, top, way) if found and leg.climbs else with_tails(top, way)
        pieces.append(leg.directed(*piece))
        frozen = frozen or found is not None
    if not frozen or crossing is None:
        return None
    if found:
        pieces.append(found.onward)
    guess, last = end_to_end(survey.ends[owner, 0], pieces, crossing)
    return FirstPath(owner, guess, crossing, last, stops=len(legs), frozen=True)


def _brief(scales: Scales, top: FixedPoint, way: Descent) -> Piece:
    """A descent to be climbed, without the creep of its slow variables. A climb does not retrace that."""
    path, steps = with_tails(top, way)
    growth = top.eigenvalues[0].real
    speeds = scales.distance(path[None, 1:], path[None, :-1])[0] / steps
    quick = speeds > SLOW * growth * scales.distance(path[None, :-1], path[None, -1:])[0]
    if not quick.any():
        return path, steps
    count = min(int(quick.nonzero()[-1]) + 2, len(steps))
    path = move_ends(path[: count + 1], path[0], path[-1])
    return torch.cat([path, path[-1:]]), torch.cat([steps[:count], _SETTLING / growth[None]])


def _frozen_pass(survey: Survey, owner: int, leg: Leg) -> _Pass | None:
    """If the flow from there leads to the same two states as from the saddle."""
    saddle, home = leg.top, leg.descent.target
    if home is None or not has_slow_modes(saddle, _FROZEN):
        return None
    edge = separatrix_of(survey, owner, saddle)
    system, chart, scales = survey.system.select([owner]), edge.chart, edge.scales
    start = chart.coordinates(home.state)
    first = edge.frozen(start) if edge.lag(start, _FROZEN) > _APART else None
    settled = first and edge.trail(first.state, _SETTLING)
    if not settled or edge.distance((top := settled.tangents[-1]).state, edge.saddle) < _APART:
        return None
    if (trail := edge.trail(top.state)) is None:
        return None
    path, steps = edge.polygon(trail)
    point = dataclasses.replace(
        saddle,
        state=path[0],
        eigenvalues=saddle.eigenvalues.new_tensor([top.growth]),
        directions=chart.state((top.state + top.way)[None, None])[0] - path[0],
    )
    (point.descents,) = descend(
        system, [survey.graphs[owner]], scales, [(0, point)], tolerance=TOLERANCE, max_steps=DESCENT_STEPS
    )
    if not all(point.descent_to(way.target) for way in saddle.descents or ()):
        return None
    return _Pass(point, (path, steps), scales)
