"""Newton's method on the whole of a large system, with a given linear solver."""

from __future__ import annotations

from collections.abc import Sequence

from torchmam._problem.result import Result
from torchmam._routes.checks import CHECKS
from torchmam._routes.methods.base import Batch, Method, Turn
from torchmam._routes.newton.stages import minimise, results
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.linear_solver import LinearSolver
from torchmam._solvers.newton.workspace import Workspace


class WholeSystem(Method):
    def __init__(self, linear: LinearSolver) -> None:
        self.name, self._linear = f"Newton's method {linear.name}", linear

    def declines(self, survey: Survey, owner: int) -> str:
        return "" if survey.large(owner) else "it needs many variables, noise in all, and no cycle"

    def turn(self, survey: Survey, owner: int, paths: Sequence[FirstPath]) -> Turn:
        """Where the routes use few directions, a subspace is quicker."""
        return Turn.LAST if survey.low_rank[owner] and not survey.extended[owner] else Turn.FIRST

    def run(self, batch: Batch) -> Sequence[Result | None]:
        survey = batch.survey
        problems = survey.system, survey.ends, survey.durations
        bvp = self._linear.pose(*problems, batch.tolerance, survey.points, survey.modes)
        bvp = survey.freed(bvp, list(range(len(batch.steps))))
        work = Workspace(bvp, batch.newton, batch.tolerance, batch.callback, batch.steps)
        minimise(survey, work, batch.paths, CHECKS)
        return results(survey, work)[0]
