"""Gradient descent-ascent alone: on request, or where no dense block fits in the memory."""

from __future__ import annotations

from collections.abc import Sequence

from torchmam._problem.result import Result
from torchmam._routes.first_paths import first_paths, lines, over_the_graph
from torchmam._routes.gda import race
from torchmam._routes.methods.base import TOLERANCES, Batch, Method, Solver, Turn
from torchmam._routes.newton.stages import undercut
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.newton.settings import Newton


class DescentAscent(Method):
    name = "gradient descent-ascent"
    solvers, reads_first_paths = (GDA, Newton), False

    def declines(self, survey: Survey, owner: int) -> str:
        special = survey.problems[owner].free or survey.system.clocked
        return "it needs two points and no forcing" if special else ""

    def turn(self, survey: Survey, owner: int, paths: Sequence[FirstPath]) -> Turn:
        return Turn.LAST

    def takes_up(self, result: Result, solver: Solver) -> bool:
        return False

    def run(self, batch: Batch) -> Sequence[Result | None]:
        survey, tolerance = batch.survey, batch.asked or TOLERANCES[GDA]
        settings = batch.solver if isinstance(batch.solver, GDA) else GDA()
        paths = first_paths(survey, (over_the_graph, lines) if settings.starts == "all" else ())
        return undercut(
            survey, paths, race.solve(survey, paths, settings, tolerance, batch.callback), tolerance
        )
