"""First paths that follow the noiseless flow, and then leave it: for events, ramps and cycles."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.derivatives import momentum_curvature
from torchmam._dynamics.trails import flow_for
from torchmam._limits import DENSE
from torchmam._numerics.curves import fractions
from torchmam._problem.problem import Guess
from torchmam._routes.survey import FirstPath, Survey

_POINTS = 129
_PHASES = 3  # of each cycle
_MOMENTS = (48, 3)  # of a jump: that are ranked, and that are tried
_LONG = 3.0  # relaxation times, from which the moment of a jump matters
_ROAMS = 5.0  # spans, beyond which the flow from an end is no guide to the way there


def along_the_flow(survey: Survey, owner: int, earlier: list[FirstPath]) -> list[FirstPath]:
    """A late rise to each aim, and for a long duration a jump at the cheapest moments."""
    ends, system, duration = (
        survey.kinds[owner],
        survey.system.select([owner]),
        survey.problems[owner].duration,
    )
    if duration is None or not (ends.free or system.clocked):
        return []
    times, point = duration * fractions(_POINTS, ends.states), survey.points[owner][0]
    rate = point.slow_rate if point else survey.posed([owner], 1e-5).rate.item() if system.dense else 0.0
    times = times if rate * duration < _LONG else _crowded(times, rate)
    late = torch.expm1(max(rate, 1e-3 / duration) * (times - duration)).unsqueeze(-1)
    late = 1 - late / late[0]
    leaving = (
        _turns(ends.origin, times) if ends.origin else [flow_for(system, ends.states[0], duration, times)[0]]
    )
    arriving = (
        _turns(ends.goal, times - duration)
        if ends.goal
        else [aim.expand(len(times), -1) for aim in ends.aims.states]
    )
    paths = []
    pairs = list(itertools.product(leaving, arriving))
    if ends.origin and ends.region:  # each aim was sought from its own phase
        phases = [ends.origin.nearest(base)[0] for base in ends.aims.bases]
        pairs = [
            (ends.origin.at(phase + times - duration), last)
            for phase, last in zip(phases, arriving, strict=True)
        ]
    for first, last in pairs:
        paths.append(first + late * (last[-1] - first[-1]))
        if ends.goal or (rate * duration >= _LONG and not ends.origin) or system.clocked:
            paths += _jumps(survey, owner, first, last, times, late, rate)[: None if len(leaving) == 1 else 1]
    return [
        FirstPath(owner, Guess(system.model._onto(path), time=times), origin=ends.origin) for path in paths
    ]


def _crowded(times: Tensor, rate: float) -> Tensor:
    """With more points in the last few relaxation times."""
    last = times[-1] - _LONG / rate * fractions(_POINTS // 4, times) ** 2
    return torch.cat([times, last.clamp_min(0)]).unique()


def _turns(cycle: Cycle, times: Tensor) -> list[Tensor]:
    return [cycle.at(times + cycle.period * k / _PHASES) for k in range(_PHASES)]


def _jumps(
    survey: Survey, owner: int, first: Tensor, last: Tensor, times: Tensor, late: Tensor, rate: float
) -> list[Tensor]:
    """From one trail to the other. A window in which a jump is cheap may be narrow, so many are ranked."""
    system, scales, ends = survey.system.select([owner]), survey.scales.select([owner]), survey.kinds[owner]
    duration, aim = times[-1].item(), last[-1]
    if ends.goal is None:  # if the end's own basin moves, the flow shows where it was
        begin = torch.cat([aim[:-1], 0 * aim[-1:]]) if system.clocked else aim
        trail = flow_for(system, begin, duration, times)[0]
        away, back = (scales.distance(trail[None, -1:], x[None, None]).item() for x in (aim, first[-1]))
        inside = ends.region and ends.depth(trail[-1]) >= 0
        if away < min(back, _ROAMS) or (inside and away < _ROAMS):
            last = trail if inside else trail + late * (aim - trail[-1])
    width = max(min(1 / max(rate, 1e-300), duration / 12), duration / _POINTS)
    moments = duration * fractions(_MOMENTS[0] + 2, times)[1:-1, None]
    rises = torch.sigmoid((times - moments) / width).unsqueeze(-1)
    paths = torch.lerp(first, last, (rises - rises[:, :1]) / (rises[:, -1:] - rises[:, :1]))
    if system.clocked:
        paths[..., -1] = times
    if reason := DENSE.exceeded_by(system.width):
        survey.logs[owner].not_run(
            "the ranking of the moments of a jump", reason, matters=bool(system.clocked)
        )
        return [paths[len(paths) // 2]]
    middles = 0.5 * (paths[:, 1:] + paths[:, :-1])
    pushes = (paths.diff(dim=1) / times.diff().unsqueeze(-1) - system.drift(middles[None])[0]) / scales.span
    noise = momentum_curvature(system, first[None], 0 * first[None])[0].nan_to_num(0.0, 0.0, 0.0)[1:]
    noise = noise / scales.span[0] / scales.span[0].mT
    noise = noise + torch.eye(system.width).to(noise) * 0.03 * noise.amax((1, 2), keepdim=True)
    costs = torch.einsum("kti,tij,ktj,t->k", pushes, torch.linalg.inv_ex(noise)[0], pushes, times.diff())
    costs = torch.nn.functional.pad(costs.nan_to_num(torch.inf), (1, 1), value=torch.inf)
    lowest = ((costs[1:-1] <= costs[:-2]) & (costs[1:-1] <= costs[2:])).nonzero()[:, 0]
    return list(paths[lowest[costs[1:-1][lowest].argsort()[: _MOMENTS[1]]]])


def to_a_set(survey: Survey, owner: int, earlier: list[FirstPath]) -> list[FirstPath]:
    """At any time: straight to each aim of an event, and up to each saddle that leads to the end."""
    ends, model, home = survey.kinds[owner], survey.system.model, survey.home(owner)
    if not (survey.geometric and ends.free_end) or any(path.wound for path in earlier):
        return []
    shares = fractions(_POINTS // 4, ends.states).unsqueeze(-1)
    paths = [
        FirstPath(owner, Guess(model._line(ends.states[0], aim, shares)))
        for aim in ends.aims.states
        if ends.region
    ]
    tried = [path.crossing.saddle for path in earlier if path.crossing]
    for crossing in filter(
        None, survey.crossings([(owner, top) for top in survey.graphs[owner].passes if top not in tried])
    ):
        top, back = crossing.saddle.state, crossing.saddle.descent_to(home)
        climb = (
            torch.cat([back.path.flip(0), top[None]]) if back else model._line(ends.states[0], top, shares)
        )
        paths.append(
            FirstPath(owner, Guess(torch.cat([climb, crossing.descent.path])), crossing, len(climb) - 1)
        )
    return paths
