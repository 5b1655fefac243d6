"""A barrier with several unstable directions may have a lower saddle beside it."""

from __future__ import annotations

import torch

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.ridges import down_ridges
from torchmam._problem.doubts import Doubt
from torchmam._problem.result import Result
from torchmam._routes.checks.base import Check
from torchmam._routes.survey import Survey
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.workspace import Workspace


class BelowTheRidge(Check):
    """From a saddle with several unstable directions, on to the saddles below it.

    The flow leads to those for free, so they cost no more, and cutting the corner may cost less.
    Holding the path at the first saddle hides that from its Hessian.
    """

    name = "saddles below the barrier"
    in_every_subspace = True

    def applies(self, survey: Survey, owner: int, result: Result) -> bool:
        end = survey.points[owner][1]
        several = result.saddle is not None and result.unstable_directions != 1
        return survey.geometric and several and not (end and end.unstable)

    def rivals(self, survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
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
        if any(
            saddle.unstable < top.unstable for saddle in tried
        ):  # only then has a route through a smaller nucleus been compared with this one
            survey.logs[owner].compared.add(self.name)
        candidates = []
        for (_, saddle), crossing in zip(new, survey.crossings(new), strict=True):
            if crossing is None:
                continue
            path = torch.cat([best.mesh.even_path(3), bvp.chart.coordinates(trails[saddle][None, 1:])], 1)
            mesh = fitting.fit(bvp, path)
            candidates.append(
                Candidate(owner, mesh, crossing, best.softening, damping=1e-2, origin=best.origin)
            )
        return candidates

    def doubt(self, survey: Survey, owner: int, result: Result, tolerance: float) -> Doubt | None:
        if self.name in survey.logs[owner].compared:
            return None
        return Doubt(
            f"the barrier has {result.unstable_directions or 'many'} unstable directions, so a route through "
            "a smaller nucleus may be lower; the search found none"
        )
