"""Newton's method on the whole of a large system, by products with the Hessian."""

from __future__ import annotations

from collections.abc import Sequence

from torchmam._problem.result import Result
from torchmam._routes.checks import CHECKS
from torchmam._routes.methods.base import Batch, Method, Turn
from torchmam._routes.newton.stages import minimise, results
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.krylov.problem import LargeProblem
from torchmam._solvers.newton.workspace import Workspace


class Products(Method):
    name = "Newton's method by products"

    def declines(self, survey: Survey, owner: int) -> str:
        return "" if survey.large(owner) else "it needs many variables, noise in all, and no cycle"

    def turn(self, survey: Survey, owner: int, paths: Sequence[FirstPath]) -> Turn:
        """Where the routes use few directions, a subspace is quicker."""
        return Turn.LAST if survey.low_rank[owner] and not survey.extended[owner] else Turn.FIRST

    def run(self, batch: Batch) -> Sequence[Result | None]:
        survey = batch.survey
        large = LargeProblem(survey.system, survey.ends, survey.durations, survey.points, survey.modes)
        bvp = survey.freed(large, list(range(len(batch.steps))))
        work = Workspace(bvp, batch.newton, batch.tolerance, batch.callback, batch.steps)
        minimise(survey, work, batch.paths, CHECKS)
        return results(survey, work)[0]
