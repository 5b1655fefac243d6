"""Reasons to doubt the best path. Each function in `CHALLENGES` gives candidates that may beat it."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable

import torch

from torchmam._dynamics.barriers import connect_cycle
from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Crossing, FixedPoint
from torchmam._dynamics.recurrence import cycle_in, is_near
from torchmam._dynamics.ridges import down_ridges
from torchmam._dynamics.scales import gap
from torchmam._limits import SMALL, WIDE_SEARCH
from torchmam._numerics.curves import arclength, running_sum
from torchmam._routes.newton.candidates import descends_freely
from torchmam._routes.newton.coarse import SADDLE_SEARCHES, sampled
from torchmam._routes.survey import Survey
from torchmam._routes.windings import WOUND
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.estimate import measured
from torchmam._solvers.newton.mesh import Mesh
from torchmam._solvers.newton.workspace import Workspace

_FAITHFUL = 64  # elements that keep a polygon in its channel
_SIDES = (600, 100)  # of a polygon whose action is measured, in few variables and in many
_PASSED = 0.02  # spans: a path this near to a fixed point runs through it
_SHORTCUTS = (0.08, 0.2)  # the shares of a path's length that are cut out on each side of a corner
_LEFT = (3e-3, 3e-4, 3e-5)  # of the action, still to be paid where a path is looked at for a cycle
_SHORTCUT_GAIN = 1.05  # how far above the best a path may be and still win by one
_SHORTCUT_ELEMENTS = 24


def below_the_ridge(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """From a saddle with several unstable directions, on to the saddles below it.

    The flow leads to those for free, so they cost no more, and cutting the corner may cost less.
    Holding the path at the first saddle hides that from its Hessian.
    """
    best, owner = ranked[0], ranked[0].owner
    if best.crossing is None or best.unstable == 1 or isinstance(best.crossing.saddle, Cycle):
        return []
    bvp, top = work.bvp.select([owner]), best.crossing.saddle
    trails = down_ridges(
        survey.system.select([owner]), survey.graphs[owner], survey.scales.select([owner]), top
    )
    reached = [c.crossing.saddle for c in ranked if c.crossing and c.action < 1.01 * best.action]
    tried = [old for old in reached if isinstance(old, FixedPoint)]
    new = []
    for saddle in trails:
        if not any(saddle is old or (survey.system.on_grid and saddle.is_image_of(old)) for old in tried):
            tried.append(saddle)
            new.append((owner, saddle))
    candidates = []
    for (_, saddle), crossing in zip(new, survey.crossings(new), strict=True):
        if crossing is None:
            continue
        path = torch.cat([best.mesh.even_path(3), bvp.chart.coordinates(trails[saddle][None, 1:])], 1)
        mesh = fitting.fit(bvp, path)
        candidates.append(Candidate(owner, mesh, crossing, best.softening, damping=1e-2, origin=best.origin))
    return candidates


def across_corners(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """A path through a fixed point has a corner there, and is a local minimum even if a shortcut is lower."""
    owner = ranked[0].owner
    problem, graph = survey.problems[owner], survey.graphs[owner]
    warm = not problem.explore and all(guess.memory is not None for guess in problem.guesses)
    if warm or not survey.geometric or survey.variables == 1:  # a neighbour's result has been through this
        return []
    if survey.kinds[owner].free or survey.turning(owner) > WOUND:
        return []
    bvp, scales, shortcuts = work.bvp.select([owner]), survey.scales.select([owner]), []
    corners = [point for point in graph.points if point.isolated and point.unstable < 2]
    contenders = [c for c in ranked if c.action <= _SHORTCUT_GAIN * ranked[0].action and not c.failure]
    for c in contenders:
        path, z = sampled(work, [c])[0], c.mesh.even_path(8)
        s = arclength(scales.coordinates(path) / scales.span)[0]
        gaps, nearest = scales.distances(graph.states(corners)[None], path)[0].min(-1)
        for point, distance, place in zip(corners, gaps.tolist(), s[nearest].tolist(), strict=True):
            if distance > _PASSED or not _PASSED < place < 1 - _PASSED:
                continue
            z[:, 0] = bvp.start
            ways = [
                (z[:, ((s - place).abs() > width) | (s == 0) | (s == 1)], c.crossing) for width in _SHORTCUTS
            ]
            if c.crossing and (descent := point.descent_to(survey.points[owner][1])):  # the rest was free
                top = bvp.chart.coordinates(point.state[None, None])
                ways = [(torch.cat([z[:, s < place], top], 1), Crossing(point, descent))]
            shortcuts += [
                Candidate(
                    owner, fitting.fit(bvp, way, least=_SHORTCUT_ELEMENTS), crossing, work.softening[owner]
                )
                for way, crossing in ways
            ]
    return shortcuts


def at_an_earlier_cycle(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """A path that is still winding when it has all but paid may be passing a barrier that was not known."""
    best, owner = ranked[0], ranked[0].owner
    if not (
        1 < survey.variables <= WIDE_SEARCH and survey.geometric and descends_freely(work, owner, best.action)
    ):
        return []
    system, graph, scales = survey.system.select([owner]), survey.graphs[owner], survey.scales.select([owner])
    mesh, top = best.mesh, best.crossing.saddle if best.crossing else None
    (path,), (time,), _ = sampled(work, [best])
    spent = running_sum((mesh.even_values(mesh.momenta, 8)[0, 1:] * mesh.even_path(8)[0].diff(dim=0)).sum(-1))
    for left in _LEFT:
        count = int((spent < (1 - left) * spent[-1]).cumprod(0).sum())
        if count < 2 or (isinstance(top, Cycle) and is_near(top, path[count - 1 : count], scales)):
            break
        cycle = cycle_in(system, graph, path[:count], time[:count], stable=False)
        if (
            cycle is None
            or cycle is top
            or cycle.unstable > 1
            or not is_near(cycle, path[count - 1 : count], scales)
        ):
            continue
        connect_cycle(system, graph, scales, cycle)
        if way := survey.way_on(owner, cycle):
            nodes = mesh.times[:, : max(3, int((mesh.times < time[count - 1]).sum()))]
            shorter = mesh.resample(nodes, mesh.degree)
            return [
                Candidate(
                    owner,
                    shorter,
                    Crossing(cycle, way),
                    best.softening,
                    action=best.action,
                    origin=best.origin,
                    terminals=(best.terminals[0], None),
                )
            ]
    return []


def at_other_moments(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """At a fixed duration, half a turn more or less at each end that is a focus, and the rest at the saddle.

    The cost of a short wait at a focus rises and falls with each half turn, so each is a minimum of its own.
    """
    best, owner = ranked[0], ranked[0].owner
    duration, changes = survey.problems[owner].duration, []
    if duration is None or not best.converged or survey.kinds[owner].free:
        return []
    for point in survey.points[owner]:
        value = point.eigenvalues[0].item() if point and point.stable else -1.0
        turn = math.pi / abs(value.imag) if abs(value.imag) > -fitting.FOCUS * value.real else math.inf
        changes.append((0.0, turn, -turn) if 6 * turn < duration else (0.0,))
    bvp, candidates = work.bvp.select([owner]), []
    for early, late in itertools.product(*changes):
        if early * late <= 0 and (early or late):
            mesh = _retimed(bvp, best.mesh, -early, duration + late, duration)
            candidates.append(Candidate(owner, mesh, None, best.softening, damping=1e-2))
    return candidates


def _retimed(bvp: BoundaryProblem, mesh: Mesh, first: float, last: float, duration: float) -> Mesh:
    """The path from one time to another, waiting beyond its ends, and stretched where it rests between."""
    margin = 0.1 * max(abs(first), abs(last - duration))
    waits = [share * first for share in (1 / 3, 2 / 3)] + [
        last + share * (duration - last) for share in (1 / 3, 2 / 3)
    ]
    inner = sorted(
        {time for time in (*mesh.times[0].tolist(), *waits) if first + margin < time < last - margin}
    )
    mesh = mesh.resample(mesh.durations.new_tensor([[first, *inner, last]]), mesh.degree)
    mesh, span = mesh.with_ends(bvp.start, bvp.end, bvp.metric), bvp.scale.unsqueeze(1)
    nodes, steps = mesh.nodes, mesh.durations
    room = gap(nodes, nodes[:, :1], span).minimum(gap(nodes, nodes[:, -1:], span))[:, 1:]
    # The time goes to elements that are slow and far from both ends, which are those next to the saddle.
    weights = steps * room**4 * steps / (gap(nodes[:, 1:], nodes[:, :-1], span) + 0.03)
    steps = (steps + (duration - steps.sum()) * weights / weights.sum()).maximum(0.2 * steps)
    return mesh._replace(durations=steps * (duration / steps.sum()))


def lowest_seen(work: Workspace, best: Candidate) -> Candidate | None:
    """A path that was given or met on the way, and is lower than `best` when it is measured with care."""
    limit = best.action - min(best.error, 1e-2 * best.action) - work.target(best)
    claims = [
        c
        for c in work.seen
        if c.owner == best.owner and c.action < limit and not (c.softening or any(c.terminals))
    ]
    accuracy = work.bvp.floor.new_tensor([0.1 * work.target(best)])
    for claim in sorted(claims, key=lambda c: c.action) if math.isfinite(limit) else ():
        if claim.mesh.degree == 1 and (parts := _SIDES[work.variables > SMALL] // claim.mesh.elements) > 1:
            claim.mesh = claim.mesh.resample(claim.mesh.even_times(parts), 1)  # each side has one speed
        # Few Gauss points can step over a barrier, so a low value is believed only from many.
        for count in (claim.mesh.degree + 2, 32) if claim.mesh.degree == 1 else (32,):
            point = measured(work, [claim], count, accuracy)
            claim.mesh, claim.action = point.mesh, point.action.item()
            if not claim.action < limit:
                break
        else:
            failure = (
                "a path that it met is lower than every minimum that it found; pass this result as initial"
            )
            return dataclasses.replace(claim, converged=False, error=math.inf, failure=failure)
    return None


def from_a_lower_path(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """A coarse mesh, or a stop at the wrong saddle, can lose a route. It is taken up again with neither."""
    if (seen := lowest_seen(work, ranked[0])) is None:
        return []
    mesh = seen.mesh
    if mesh.degree == 1:
        mesh = fitting.refit(work.bvp.select([seen.owner]), mesh, _FAITHFUL)
    return [
        Candidate(
            seen.owner,
            mesh,
            seen.crossing,
            action=seen.action,
            saddle_searches=SADDLE_SEARCHES,
            origin=seen.origin,
        )
    ]


Challenge = Callable[[Survey, Workspace, list[Candidate]], list[Candidate]]
STANDING: tuple[Challenge, ...] = (from_a_lower_path, below_the_ridge)  # in every subspace
CHALLENGES: tuple[Challenge, ...] = (*STANDING, across_corners, at_an_earlier_cycle, at_other_moments)
