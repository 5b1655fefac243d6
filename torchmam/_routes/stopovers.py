"""Routes that pass a cycle on the way. A path would wind onto it and off it for ever, so it is cut there."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Vertex
from torchmam._dynamics.limit_cycle import as_limit_cycle
from torchmam._problem.problem import Problem
from torchmam._problem.result import Quadrature, Result
from torchmam._routes.survey import Survey


def stopover(survey: Survey, owner: int) -> Vertex | None:
    """The first attractor after the start, if every chain of barriers to the end holds a cycle."""
    graph, home = survey.graphs[owner], survey.home(owner)
    if home is None or not graph.cycles or not survey.geometric:
        return None
    tops: list[Vertex] = [*graph.passes, *(cycle for cycle in graph.cycles if cycle.unstable == 1)]
    for allowed in ([top for top in tops if not isinstance(top, Cycle)], tops):
        first: dict[Vertex, Vertex | None] = {home: None}  # for each attractor reached, the first on its way
        reached = [home]
        for here in reached:
            onward = [top for top in tops if top.descent_to(here) and (here is home or top in allowed)]
            if any(survey.way_on(owner, top) for top in onward):
                return first[here] if allowed is tops else None
            for foot in (way.foot for top in onward if top in allowed for way in top.descents or ()):
                if foot and foot not in first and (allowed is tops or not isinstance(foot, Cycle)):
                    first[foot] = first[here] or foot
                    reached.append(foot)
    return None


def legs(survey: Survey, owner: int, stop: Vertex) -> tuple[Problem, Problem]:
    problem = dataclasses.replace(survey.problems[owner], guesses=(), explore=True)
    cycle = as_limit_cycle(survey.system.select([owner]), stop) if isinstance(stop, Cycle) else None
    return (
        dataclasses.replace(problem, end=stop.state, cycles=(problem.cycles[0], cycle), event=None),
        dataclasses.replace(problem, start=stop.state, cycles=(cycle, problem.cycles[1])),
    )


def joined(first: Result, second: Result, stop: Vertex) -> Result:
    """One path, which is free to go round the cycle between its legs."""
    path, time, turns = first.path[:0], first.time[:0], 0 * first.path[0]
    if isinstance(stop, Cycle):
        path, time, turns = stop.arc(first.path[-1], second.path[0])

    def whole(before: Tensor, between: Tensor, after: Tensor) -> Tensor:
        return torch.cat([before, between, after[1:]])

    rules = [rule for rule in (first._quadrature, second._quadrature) if rule is not None]
    return dataclasses.replace(
        second if first.converged else first,
        action=first.action + second.action,
        error_estimate=first.error_estimate + second.error_estimate,
        path=whole(first.path, path, second.path + turns),
        momentum=whole(first.momentum, 0 * path, second.momentum),
        time=whole(first.time, first.time[-1] + time, first.time[-1] + time[-1:].sum() + second.time),
        cumulative_action=whole(
            first.cumulative_action, first.action + 0 * time, first.action + second.cumulative_action
        ),
        steps=first.steps + second.steps,
        local_minima=(),
        warnings=tuple(dict.fromkeys(first.warnings + second.warnings)),
        _quadrature=Quadrature(*map(torch.cat, zip(*rules, strict=True))) if rules else None,
        _memory=None,
    )
