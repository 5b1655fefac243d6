"""First paths that wind: off a cycle or a weak focus, and onto a barrier that is a cycle."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Crossing, Vertex
from torchmam._dynamics.neighbourhoods import Neighbourhood
from torchmam._dynamics.pumping import pumped_path
from torchmam._dynamics.recurrence import attractor_of
from torchmam._limits import SMALL
from torchmam._numerics.curves import fractions, running_sum, wrapped
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.problem import Guess
from torchmam._routes.stopovers import stopover
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.free_ends import neighbourhood

TURNING = 1.5  # radians in each e-fold of decay, from which a focus needs a spiral
WOUND = 6.0  # the same, from which only a spiral is near any minimum
_ALIKE = 30.0  # the same, from which one place of leaving a cycle is like another
_FOLDS = 1.5  # of the distance, along a first spiral; the solver adds more as it needs them
_PHASES = 3  # of a cycle, that are tried
_TAIL = 3e-4  # of the action: what is left to the linear theory at each end of a path that is taken up again
_NEGLIGIBLE = 1e-7  # of the action
_EXACT = 1e-5  # of H with the opposite momentum
_SIDES = 48


def by_linear_theory(survey: Survey, owner: int, earlier: list[FirstPath]) -> list[FirstPath]:
    """The linear theory's own path to each next barrier, or to the end."""
    origin, graph = survey.kinds[owner].origin, survey.graphs[owner]
    home = survey.home(owner)
    cycles = [
        top
        for top in graph.cycles
        if top.unstable == 1 and top.descent_to(home) and survey.way_on(owner, top)
    ]
    if not (survey.geometric and survey.system.dense) or survey.extended[owner] or stopover(survey, owner):
        return []
    winds = origin or cycles or survey.turning(owner) > TURNING
    if not (winds or (survey.variables <= SMALL and survey.home(owner) and survey.modes[owner].degenerate)):
        return []
    bvp = survey.posed([owner], 1e-5)
    if not (origin or bvp.start_attracts[0]) or not (near := neighbourhood(bvp, 0, origin, 0)).usable:
        return []
    tops: list[Vertex] = [
        *cycles,
        *(path.crossing.saddle for path in earlier if path.crossing and not (path.stops or cycles)),
    ]
    tops += [top for top in graph.passes if top.descent_to(home)]
    crossings = [Crossing(top, way) for top in dict.fromkeys(tops) if (way := survey.way_on(owner, top))]
    if origin is not None and origin.shift.any():  # and so are all images of a barrier
        states = wrapped(torch.stack([c.saddle.state for c in crossings] or [origin.state]), origin.wraps)
        crossings = [
            c for k, c in enumerate(crossings) if not any(torch.allclose(states[k], s) for s in states[:k])
        ]
    aims: list[tuple[Tensor, Crossing | None]] = [
        (state, crossing) for crossing in crossings for state in _places(crossing.saddle)
    ]
    if survey.kinds[owner].region or not (aims or bvp.end_attracts[0]):
        # Past a barrier that is a cycle, a path would wind along it, and it is free from there on anyway.
        system = survey.system.select([owner])
        own = [
            x
            for x in survey.kinds[owner].aims.states
            if not cycles or attractor_of(system, graph, x)[0] is home
        ]
        aims += [(state, None) for state in own]
    # A start that is only near its focus is held, and its path is left where it passes that level.
    least = bvp.start_offset[0].item() if origin is None else 0.0
    tight = survey.turning(owner) > WOUND
    extras = len(aims) == 1 and survey.turning(owner) < _ALIKE, tight and bool(bvp.degenerate)
    paths = []
    for state, crossing in aims:
        z = bvp.chart.coordinates(state)
        if crossing is None and origin is None and (exact := _exact(owner, near, z, least)):
            paths.append(exact)
            continue
        for path, time, action in _ways_out(near, z, least, *extras) if winds else ():
            path = survey.system.model._onto(bvp.chart.state(path[None])[0])
            top = len(path) - 1 if crossing else None
            paths.append(
                FirstPath(owner, Guess(path, time=time), crossing, top, action, origin=origin, wound=True)
            )
    return paths


def _places(top: Vertex) -> Tensor:
    return (
        top.outline[:: math.ceil(len(top.outline) / _PHASES)] if isinstance(top, Cycle) else top.state[None]
    )


def _exact(owner: int, near: Neighbourhood, z: Tensor, least: float) -> FirstPath | None:
    """Where the quadratic form solves the Hamilton-Jacobi equation all around, no other path is lower."""
    anchor, chart = near.anchor(z), near.chart
    tail = near.tail(anchor, z, 2.5 * _FOLDS)
    level = tail.levels[0].item()
    around = tail.offsets.abs().amax(0) * seeded_normal(8, len(z), like=z)
    offsets = torch.cat([around, tail.offsets[:: 1 + len(tail.ages) // 16]])
    momenta = offsets @ anchor.stiffness
    excess, size = (
        near.excess(anchor.centre, offsets, momenta),
        chart.energy((anchor.centre + offsets)[None], -momenta[None]),
    )
    if (
        least > _NEGLIGIBLE * level
        or not (excess.abs() < _EXACT * size.abs() + _EXACT * size.abs().median()).all()
    ):
        return None
    phi, p = chart.lift((tail.centres + tail.offsets).flip(0)[None], tail.momenta.flip(0)[None])
    guess = Guess(phi[0], p[0] / chart.weight, tail.ages[-1] - tail.ages.flip(0))
    return FirstPath(owner, guess, estimate=level, exhaustive=True, wound=True)


def _ways_out(
    near: Neighbourhood, z: Tensor, least: float, phases: bool, pumped: bool
) -> list[tuple[Tensor, Tensor, float]]:
    """Each a path to `z`, its times, and the theory's action."""
    anchor = near.anchor(z)
    level = 0.5 * ((z - anchor.centre) @ anchor.stiffness @ (z - anchor.centre)).item()
    folds = _FOLDS if least < _NEGLIGIBLE * level else max(0.5 * math.log(level / least), 0.5)
    tail = near.tail(anchor, z, folds)
    path, time = (tail.centres + tail.offsets).flip(0), tail.ages[-1] - tail.ages.flip(0)
    path[-1] = z
    ways = [(path, time, level)]
    if pumped and not near.chart.clocked and (driven := pumped_path(near, z, folds)):
        ways.append((*driven, level))
    if phases and near.cycle and not near.cycle.clocked:  # each place of leaving may be a minimum
        shares = fractions(_SIDES + 1, z)
        for phase in near.cycle.phases[:: math.ceil(len(near.cycle.phases) / (_PHASES + 1))]:
            times = 0.5 * near.cycle.period * shares
            arc = near.chart.coordinates(near.cycle.at(phase + times - times[-1]) + anchor.turns)
            ways.append((arc + shares.unsqueeze(-1) ** 3 * (z - arc[-1]), times, level))
    return ways


def resumed(survey: Survey, path: FirstPath) -> FirstPath:
    """An earlier result with all its turns, less its tails and its descent. A bare polygon stays as it is."""
    owner, phi, theta, time = path.owner, path.guess.path, path.guess.momentum, path.guess.time
    if theta is None or time is None or not theta.any():
        return path
    spent = running_sum((theta[1:] * phi.diff(dim=0)).sum(-1)).cummax(0).values
    first, crossing, last = int((spent < _TAIL * spent[-1]).sum()) - 1, None, len(phi)
    if not theta[-1].any():
        last = int(theta.any(-1).nonzero()[-1]) + 2
        survey.explore(owner)
        graph, scales = survey.graphs[owner], survey.scales.select([owner])
        gaps: dict[Vertex, float] = {
            c: c.distance(phi[last - 1], scales) for c in graph.cycles if c.unstable == 1
        }
        gaps |= {
            p: scales.distance(p.state[None, None], phi[None, last - 1 : last]).item() for p in graph.passes
        }
        ways = (
            Crossing(top, way)
            for top in sorted(gaps, key=gaps.__getitem__)
            if (way := survey.way_on(owner, top))
        )
        if (crossing := next(ways, None)) is None:
            return path
        if isinstance(crossing.saddle, Cycle):
            last = int((spent < (1 - _TAIL) * spent[-1]).sum()) + 1
    guess = Guess(phi[first:last], theta[first:last], time[first:last])
    action = survey.system.weight * spent[-1].item()
    return dataclasses.replace(
        path, guess=guess, crossing=crossing, top=crossing and last - first - 1, estimate=action, wound=True
    )
