"""From first meshes to a few distinct minima, each stopped at its saddle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

from torch import Tensor

from torchmam._dynamics.graph import Crossing
from torchmam._numerics.curves import running_sum
from torchmam._routes.newton.candidates import descends_freely
from torchmam._routes.ranking import Outline, outline, same_route
from torchmam._routes.survey import Survey
from torchmam._solvers.newton import fitting, softening
from torchmam._solvers.newton.candidate import Candidate, best_actions
from torchmam._solvers.newton.mesh import concatenate
from torchmam._solvers.newton.minimise import Status
from torchmam._solvers.newton.refine import refine_once
from torchmam._solvers.newton.workspace import CONTENDER, Workspace

_TOLERANCE = 1e-2
_ROUNDS = 5
_STEPS = 8
_ALIKE = 24  # elements, by which meshes of one batch may differ besides a factor of two
_NEAR = 0.35  # spans: a rough path this close to a saddle is taken to be heading for it
SADDLE_SEARCHES = 4  # rounds of refinement in which a path's saddle is still looked for


def explore(survey: Survey, work: Workspace, group: Sequence[Candidate], least: int) -> None:
    """Add new candidates and minimise them roughly, spreading the nodes out again after each round."""
    if not group:
        return
    work.candidates += group
    moving = list(group)
    for count in range(_ROUNDS):
        if not moving:
            break
        mesh = concatenate([c.mesh for c in moving])
        if count or any(c.mesh.elements < mesh.elements for c in moving):
            mesh = fitting.refit(work.rows(moving), mesh, least)
        before = [(c.mesh, c.action) for c in moving]
        outcomes = work.relax("search", moving, mesh, [_TOLERANCE] * len(moving), _STEPS)
        falls: dict[Candidate, float] = {}
        for candidate, outcome, (old_mesh, old_action) in zip(moving, outcomes, before, strict=True):
            if outcome.status == Status.BEATEN:
                work.drop([candidate])
            elif outcome.status == Status.INFEASIBLE and count:
                candidate.mesh, candidate.action = old_mesh, old_action
            elif outcome.status == Status.INFEASIBLE and not candidate.softening:
                candidate.mesh, candidate.softening, falls[candidate] = old_mesh, softening.FIRST, math.inf
            elif outcome.status == Status.MOVING and not work.exhausted(candidate):
                falls[candidate] = old_action - candidate.action if count else math.inf
        moving = [c for c, fall in falls.items() if fall >= _TOLERANCE * c.action]
        resting = best_actions([c for c in work.candidates if c not in moving])
        bounds = {c: lower_bound(c.action, falls[c], count) for c in moving}
        work.drop([c for c in moving if bounds[c] > CONTENDER * resting.get(c.owner, math.inf)])
        moving = [c for c in moving if c in work.candidates]
    stop_at_saddles(survey, work, [c for c in group if c in work.candidates])
    prune(survey, work, _TOLERANCE)


def lower_bound(action: float, fall: float, rounds: int) -> float:
    """Falls shrink, so three more like the last are ample. Without one to go by, thirtyfold is."""
    return max(action * 30 ** (-1 / (1 + rounds)), action - 3 * fall)


def refine(survey: Survey, work: Workspace) -> None:
    """Work on every candidate until it has converged, lost, or failed."""
    while group := [c for c in work.candidates if not c.done]:
        if work.bvp.solver.fills_device:  # a batch would give all as many elements as the longest needs
            group = [min(group, key=lambda c: (math.isfinite(c.action), c.action))]
        elif (fewest := min(c.mesh.elements for c in group)) * 2 + _ALIKE < max(
            c.mesh.elements for c in group
        ):
            group = [c for c in group if c.mesh.elements <= 2 * fewest + _ALIKE]
        whole = [c for c in refine_once(work, group) if c.saddle_searches < SADDLE_SEARCHES]
        for candidate in whole:
            candidate.saddle_searches += 1
        stop_at_saddles(survey, work, whole)
        prune(survey, work, 1e-3)


def sampled(work: Workspace, group: Sequence[Candidate]) -> tuple[Tensor, Tensor, Tensor]:
    """The paths in the model's variables, their times, and the share of the action spent by each point."""
    mesh = concatenate([c.mesh for c in group])
    z = mesh.even_path(8)
    spent = running_sum((mesh.even_values(mesh.momenta, 8)[:, 1:] * z.diff(dim=1)).sum(-1).abs() + 1e-300)
    return work.bvp.chart.select([c.owner for c in group]).state(z), mesh.even_times(8), spent / spent[:, -1:]


def stop_at_saddles(survey: Survey, work: Workspace, group: Sequence[Candidate]) -> None:
    """End each path at its last saddle, if the flow takes it from there to the end.

    The descent is then free, and the corner at the saddle is a node.
    """
    group = [c for c in group if c.crossing is None and c.terminals[1] is None and math.isfinite(c.action)]
    group = [c for c in group if descends_freely(work, c.owner, c.action)]
    if not group:
        return
    options = survey.saddles_on([c.owner for c in group], *sampled(work, group), [_NEAR] * len(group))
    for rank in range(max(map(len, options))):
        tried = [
            (c, *near[rank])
            for c, near in zip(group, options, strict=True)
            if not c.crossing and rank < len(near)
        ]
        crossings = survey.crossings([(candidate.owner, saddle) for candidate, saddle, _ in tried])
        for (candidate, _, time), crossing in zip(tried, crossings, strict=True):
            if crossing is not None:
                _cut(work, candidate, crossing, time)


def _cut(work: Workspace, candidate: Candidate, crossing: Crossing, time: float) -> None:
    """Shorten a path to `time`, and move its end onto the saddle."""
    mesh, bvp = candidate.mesh, work.bvp.select([candidate.owner])
    mesh = mesh.resample(mesh.durations.new_tensor([_nodes_until(mesh.times[0].tolist(), time)]), mesh.degree)
    candidate.mesh = mesh.with_ends(
        mesh.nodes[:, 0], bvp.chart.coordinates(crossing.saddle.state[None]), bvp.metric
    )
    candidate.crossing, candidate.relaxed, candidate.element_errors = crossing, False, []


def _nodes_until(nodes: list[float], time: float) -> list[float]:
    time = min(max(time, 0.5 * nodes[1]), nodes[-1])
    kept = [node for node, after in pairwise(nodes) if node + 0.3 * (after - node) < time]
    while len(kept) < 5:
        kept = sorted(kept + [0.5 * (a + b) for a, b in pairwise([*kept, time])])
    return [*kept, time]


def prune(survey: Survey, work: Workspace, closeness: float) -> None:
    """Drop paths that failed where another did not, and all but one of those that take the same route."""

    @cache
    def shape(c: Candidate) -> Outline:
        (path,), (time,), (spent,) = sampled(work, [c])
        return outline(survey, c.owner, path, time, spent)

    def repeats(c: Candidate, other: Candidate) -> bool:
        alike = c.unstable == other.unstable and c.action - other.action <= closeness * c.action
        return alike and same_route(survey, (shape(c), shape(other)), (c.action, other.action), closeness)

    kept: list[list[Candidate]] = [[] for _ in work.steps]
    for ranked, lower in zip(work.ranked(), kept, strict=True):
        for c in ranked:
            hopeless = (
                lower
                and (c.done or c.element_errors or not work.bvp.solver.follows_flow)
                and not c.action < 1e3 * lower[0].action + work.target(lower[0])
            )
            if not hopeless and not any(
                repeats(c, other) and (other.converged or not c.converged) for other in lower
            ):
                lower.append(c)
    work.candidates = [candidate for lower in kept for candidate in lower]
