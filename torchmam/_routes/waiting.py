"""First paths for a fixed duration. Waiting is free only at a fixed point, so that is where time is spent."""

from __future__ import annotations

import torch

from torchmam._numerics.curves import fractions, running_sum
from torchmam._problem.problem import Guess
from torchmam._problem.result import Result
from torchmam._routes.survey import Survey

_DETOURS = 4  # fixed points at which a wait is tried


def fitted_to_duration(survey: Survey, owner: int, route: Result) -> Guess:
    """A route found at a free duration, with time added or cut where it is slowest."""
    duration, steps = survey.problems[owner].duration or 0.0, route.time.diff()
    lengths = survey.scales.select([owner]).distance(route.path[None, 1:], route.path[None, :-1])[0]
    speed = (lengths / steps).nan_to_num(0.0)
    if steps.sum() < duration:
        weights = steps / (speed + 1e-6 * speed.max()) ** 2
        steps = steps + (duration - steps.sum()) * weights / weights.sum()
        return Guess(route.path, route.momentum, running_sum(steps))
    order = speed.argsort(descending=True)
    kept = torch.zeros_like(steps, dtype=torch.bool).scatter(0, order, steps[order].cumsum(0) <= duration)
    kept[order[0]] = True
    points = torch.nn.functional.pad(kept, (1, 0), value=True)  # the path jumps across the slow stretches
    path = torch.cat([route.path[points][:-1], route.path[-1:]])
    return Guess(path, route.momentum[points], running_sum(steps[kept]))


def waiting_at(survey: Survey, owner: int) -> list[Guess]:
    """Straight to each of the nearest fixed points, a wait there, and straight on to the end."""
    graph, (start, end), duration = survey.graphs[owner], survey.ends[owner], survey.problems[owner].duration
    points = [point for point in graph.points if point.isolated]
    detours = (
        survey.scales.select([owner]).distances(graph.states()[None], survey.ends[owner, None])[0].sum(-1)
    )
    guesses, s = [], fractions(9, start)
    for point in (points[index] for index in detours.argsort()[:_DETOURS].tolist()):
        share = min(1 / 3, 3 / (point.slow_rate * (duration or 1.0)))
        path = torch.cat(
            [torch.lerp(start, point.state, s[:, None]), torch.lerp(point.state, end, s[:, None])]
        )
        guesses.append(Guess(path, time=torch.cat([share * s, 1 - share + share * s])))
    return guesses
