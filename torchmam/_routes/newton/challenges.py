"""Reasons to doubt the best path. Each is a function in `CHALLENGES` that gives candidates which may beat it."""

from __future__ import annotations

import math

import torch

from torchmam._dynamics.edges import down_ridges
from torchmam._dynamics.graph import FixedPoint
from torchmam._routes.newton.coarse import SADDLE_SEARCHES
from torchmam._routes.survey import Survey
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.estimate import measured
from torchmam._solvers.newton.mesh import Mesh
from torchmam._solvers.newton.workspace import Workspace

_FAITHFUL = 64  # elements that keep a polygon in its channel


def below_the_ridge(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """From a saddle with several unstable directions, on to the saddles below it.

    The flow leads to those for free, so they cost no more, and cutting the corner may cost less.
    Holding the path at the first saddle hides that from its Hessian.
    """
    best, owner = ranked[0], ranked[0].owner
    if best.crossing is None or best.unstable == 1 or not survey.system.dense:
        return []
    bvp, top = work.bvp.select([owner]), best.crossing.saddle
    trails = down_ridges(
        survey.system.select([owner]), survey.graphs[owner], survey.scales.select([owner]), top
    )
    tried = [c.crossing.saddle for c in ranked if c.crossing and c.action < 1.01 * best.action]
    new = []
    for saddle in trails:
        # On a grid, saddles with one spectrum are translations or reflections of each other.
        if not any(saddle is old or (survey.system.on_grid and _same_spectrum(saddle, old)) for old in tried):
            tried.append(saddle)
            new.append((owner, saddle))
    candidates = []
    for crossing in filter(None, survey.crossings(new)):
        path = torch.cat(
            [best.mesh.even_path(3), bvp.chart.coordinates(trails[crossing.saddle][None, 1:])], 1
        )
        candidates.append(Candidate(owner, fitting.fit(bvp, path), crossing, best.softening, damping=1e-2))
    return candidates


def _same_spectrum(a: FixedPoint, b: FixedPoint) -> bool:
    return a.unstable == b.unstable and torch.allclose(a.eigenvalues[0], b.eigenvalues[0], 1e-4, 0)


def at_other_moments(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """At a fixed duration, the same transition half a turn earlier and later, if an end is a focus.

    The cost of a short wait at a focus rises and falls with each half turn, so each is a minimum of its own.
    """
    best, owner = ranked[0], ranked[0].owner
    slowest = [point.eigenvalues[0].item() for point in survey.points[owner] if point and point.stable]
    turns = [math.pi / abs(value.imag) for value in slowest if abs(value.imag) > -0.3 * value.real]
    duration = survey.problems[owner].duration
    if duration is None or not (turns and best.converged) or 6 * min(turns) > duration:
        return []
    bvp, mesh, candidates = work.bvp.select([owner]), best.mesh, []
    for shift in (min(turns), -min(turns)):
        nodes = [
            time
            for time in (mesh.times[0] + shift).tolist()
            if abs(shift) / 8 < time < duration - abs(shift) / 8
        ]
        waits = [k * shift / 4 + duration * (shift < 0) for k in (1, 2, 3)]
        times = mesh.durations.new_tensor([sorted([0.0, *nodes, *waits, duration])])
        moved: Mesh = mesh.resample(times - shift, mesh.degree).with_ends(bvp.start, bvp.end, bvp.metric)
        candidates.append(Candidate(owner, moved, None, best.softening, damping=1e-2))
    return candidates


def lowest_seen(work: Workspace, best: Candidate) -> Candidate | None:
    """A path that was given or met on the way, and is lower than `best` when it is measured with care."""
    limit = best.action - min(best.error, 1e-2 * best.action) - work.target(best)
    claims = [c for c in work.seen if c.owner == best.owner and c.action < limit and not c.softening]
    accuracy = work.bvp.floor.new_tensor([0.1 * work.target(best)])
    for claim in sorted(claims, key=lambda c: c.action) if math.isfinite(limit) else ():
        # Few Gauss points can step over a barrier, so a low value is believed only from many.
        for count in (claim.mesh.degree + 2, 32) if claim.mesh.degree == 1 else (32,):
            point = measured(work, [claim], count, accuracy)
            claim.mesh, claim.action = point.mesh, point.action.item()
            if not claim.action < limit:
                break
        else:
            return claim
    return None


def from_a_lower_path(survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
    """A coarse mesh, or a stop at the wrong saddle, can lose a route. It is taken up again with neither."""
    if (seen := lowest_seen(work, ranked[0])) is None:
        return []
    mesh = seen.mesh
    if mesh.degree == 1:
        mesh = fitting.refit(work.bvp.select([seen.owner]), mesh, _FAITHFUL)
    return [Candidate(seen.owner, mesh, seen.crossing, action=seen.action, saddle_searches=SADDLE_SEARCHES)]


CHALLENGES = (from_a_lower_path, below_the_ridge, at_other_moments)
