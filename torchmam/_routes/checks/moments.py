"""At a fixed duration, the jump may come at another moment."""

from __future__ import annotations

import itertools
import math

from torchmam._dynamics.scales import gap
from torchmam._routes.checks.base import NOT_NEEDED, Check
from torchmam._routes.survey import Survey
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh
from torchmam._solvers.newton.workspace import Workspace


class AtOtherMoments(Check):
    """At a fixed duration, half a turn more or less at each end that is a focus, and the rest at the saddle.

    The cost of a short wait at a focus rises and falls with each half turn, so each is a minimum of its own.
    """

    name = "other moments of the jump"

    def declines(self, survey: Survey, owner: int) -> str:
        return NOT_NEEDED if survey.geometric else "it is for ends that are points" * survey.kinds[owner].free

    def rivals(self, survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
        best, owner = ranked[0], ranked[0].owner
        duration, changes = survey.problems[owner].duration, []
        if duration is None or not best.converged:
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
