"""The string method's answer: the chain of descents that joins two fixed points, and the action along it."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np
import torch

from torchmam._checks import as_number
from torchmam._deadline import OUT_OF_TIME, OutOfTime
from torchmam._dynamics.chart import chart_for
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.descents import connect, descend
from torchmam._dynamics.edges import track_edges
from torchmam._dynamics.graph import FixedPoint, Leg
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._limits import MOST_DENSE
from torchmam._numerics.curves import arclength, fractions, interpolate
from torchmam._numerics.graphs import ShortestPaths
from torchmam._problem.inputs import checked
from torchmam._problem.problem import Callback, Guess, Problem, Progress
from torchmam._problem.result import Result
from torchmam._routes.lines import cold_starts
from torchmam._routes.survey import Survey
from torchmam._solvers.string.report import Pair, along, judged, unsolved

_FLOW_TOLERANCES = (4e-4, 5e-5, 6e-6, 8e-7, 1e-7, 1e-8, 1e-9)  # each cuts the action's error about fourfold
_OFFSET = 1e-3  # where a trajectory starts and stops, as a share of the way to the nearest fixed point
_STRING = 16  # states along a given path, from which its saddles are sought
_NO_ORBIT = (
    "found no orbit that joins the ends: the flow from the saddles leads elsewhere, or the basins are not "
    "parted by a fixed point; pass a path as initial="
)


def solve_strings(
    problems: Sequence[Problem], tolerance: float | None = None, callback: Callback | None = None
) -> list[Pair]:
    """Each problem's orbit, from start to end and back. A member that fails is not `converged`."""
    if not problems:
        return []
    tolerance = 1e-4 if tolerance is None else as_number(tolerance, "tolerance")
    if not 1e-6 <= tolerance < 1:
        raise InputError(f"tolerance is relative, and must be at least 1e-06 and below 1, not {tolerance:g}")
    began, problems = time.perf_counter(), [checked(problem) for problem in problems]
    pairs = [unsolved(torch.stack([p.start, p.end]).detach(), _NO_ORBIT) for p in problems]
    try:
        with torch.no_grad():
            _follow(_surveyed(problems), pairs, tolerance, callback)
    except OutOfTime:
        pairs = [(_cut_off(forward), _cut_off(backward)) for forward, backward in pairs]
    seconds = (time.perf_counter() - began) / (2 * len(problems))
    return [
        (dataclasses.replace(a, seconds=seconds), dataclasses.replace(b, seconds=seconds)) for a, b in pairs
    ]


def _follow(survey: Survey, pairs: list[Pair], tolerance: float, callback: Callback | None) -> None:
    """Fill `pairs`, from ever finer trajectories."""
    chains = [_chain(survey, owner) for owner in range(len(pairs))]
    pairs[:] = [
        unsolved(ends, "lost the orbit on following it more finely" if legs else _NO_ORBIT)
        for ends, legs in zip(survey.ends, chains, strict=True)
    ]
    for step, accuracy in enumerate(_FLOW_TOLERANCES, 1):
        live = [row for row, legs in enumerate(chains) if legs and not all(r.converged for r in pairs[row])]
        if not live:
            break
        tops = [(row, top) for row in live for top in dict.fromkeys(leg.top for leg in chains[row])]
        found = descend(
            survey.system,
            survey.graphs,
            survey.scales,
            tops,
            offset=_OFFSET,
            tolerance=accuracy,
            max_steps=5000,
        )
        ways = {
            (row, top, way.target): way for (row, top), both in zip(tops, found, strict=True) for way in both
        }
        for row in live:
            if all((row, leg.top, leg.descent.target) in ways for leg in chains[row]):
                legs = [leg._replace(descent=ways[row, leg.top, leg.descent.target]) for leg in chains[row]]
                (up, down), (last_up, last_down) = _along(survey, row, legs), pairs[row]
                pairs[row] = judged(up, last_up, tolerance, step), judged(down, last_down, tolerance, step)
        _report(callback, step, pairs)


def _cut_off(result: Result) -> Result:
    message = f"did not converge: {OUT_OF_TIME}"
    return result if result.converged else dataclasses.replace(result, message=message)


def _surveyed(problems: Sequence[Problem]) -> Survey:
    start, end = (
        torch.stack(ends).detach() for ends in zip(*((p.start, p.end) for p in problems), strict=True)
    )
    system = System([problem.model for problem in problems], start)
    if system.width > MOST_DENSE:
        raise InputError(
            f"the string method takes at most {MOST_DENSE} variables, not {system.width}; coarsen the grid"
        )
    check_hamiltonian(system, start, end)
    if (laws := system.laws) is not None and ((end - start) @ laws.mT).abs().gt(
        1e-5 * start.abs() @ laws.abs().mT
    ).any():
        raise InputError("start and end differ in a conserved total, so no orbit joins them")
    if (start == end).all(-1).any():
        raise InputError("start and end are the same state")
    survey = Survey(problems)
    for name, points in zip(("start", "end"), zip(*survey.points, strict=True), strict=True):
        if not all(points):
            raise InputError(
                f"{name} is not a fixed point of the drift, and an orbit joins only those; "
                "find them with torchmam.stable_states"
            )
    return survey


def _chain(survey: Survey, owner: int) -> list[Leg]:
    """Through the saddles of the problem's guesses if they will do, and else through any."""
    problem = survey.problems[owner]
    graph = survey.graphs[owner]
    ends = [p for p in survey.points[owner] if p]
    system, scales = survey.system.select([owner]), survey.scales.select([owner])
    strings = [interpolate(g.path, arclength(g.path), fractions(_STRING, g.path)) for g in problem.guesses]
    if strings and not problem.explore:
        near = [point for point in survey.locate([owner], torch.cat(strings)[None])[0] if point]
        if legs := _cheapest(survey, owner, [*ends, *near]):
            return legs
    survey.explore(owner)
    survey.search(owner).join(ends, scales)
    if legs := _cheapest(survey, owner, [*ends, *graph.passes, *(p for p in graph.points if p.descents)]):
        return legs
    strings += cold_starts(system, survey.ends[owner, None], _STRING)[0].unbind()
    edges = track_edges(system, graph, scales, torch.stack(strings), max(end.slow_rate for end in ends))
    return _cheapest(survey, owner, [*ends, *graph.passes, *edges])


def _cheapest(survey: Survey, owner: int, tops: Sequence[FixedPoint]) -> list[Leg]:
    """The chain with the least sum of both actions.

    A generic string slides off a saddle with several unstable directions, so such a one is a last resort.
    """
    ends, tops = survey.points[owner], list(dict.fromkeys(top for top in tops if top.unstable))
    connect(survey.system, survey.graphs, survey.scales, [(owner, top) for top in tops])
    legs = [Leg(top, way, False) for top in tops for way in top.descents or () if way.target]
    simple = [leg.top.unstable == 1 or leg.top in ends for leg in legs]
    costs = np.full(len(legs), 1.0)
    if sum(simple) > 2:
        costs[simple] = [
            _along(survey, owner, [leg])[1].action.item()
            for leg, own in zip(legs, simple, strict=True)
            if own
        ]
    size = costs[np.isfinite(costs)].sum() + 1e-300
    costs = np.nan_to_num(costs, nan=1e3 * size, posinf=1e3 * size) / size
    index = {point: place for place, point in enumerate(dict.fromkeys([*ends, *survey.graphs[owner].points]))}
    edges, weights = {}, np.full((len(index),) * 2, np.inf)
    for leg, cost, own in zip(legs, costs, simple, strict=True):
        top, foot = index[leg.top], index[leg.descent.target]
        edges[top, foot], edges[foot, top] = leg, leg._replace(climbs=True)
        weights[top, foot] = weights[foot, top] = 1e-6 + cost + 1e6 * (not own)
    return [edges[a, b] for b, a in reversed(ShortestPaths(weights).edges(index[ends[1]], 0))]


def _along(survey: Survey, owner: int, legs: Sequence[Leg]) -> Pair:
    return along(chart_for(survey.system.select([owner]), survey.ends[owner, None]), legs)


def _report(callback: Callback | None, step: int, pairs: Sequence[Pair]) -> None:
    if callback is not None:
        action, energy = zip(*((up.action.item(), up.max_hamiltonian) for up, _ in pairs), strict=True)
        unknown, guesses = (math.nan,) * len(pairs), [[Guess(up.path)] for up, _ in pairs]
        callback(Progress("orbit", step, action, unknown, energy, unknown, lambda: guesses))
