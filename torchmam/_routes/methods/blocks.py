"""Newton's method with dense blocks, in all variables or in a subspace that grows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torchmam._dynamics.chart import wants_logs
from torchmam._problem.result import Result
from torchmam._routes.checks import CHECKS
from torchmam._routes.methods.base import Batch, Method, Turn
from torchmam._routes.newton.stages import minimise, results
from torchmam._routes.newton.subspace import SHARE, Subspace
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.report import LOST
from torchmam._solvers.newton.workspace import Workspace

_WIDE = 1e5  # the most abundant species over the rarest, from which evening out comes first
_ROUGH = 1e-3  # the tolerance in the first subspace
_CARRIED = 0.02  # paths this near the best, plus ten times what a subspace misses, go on to the next


class Blocks(Method):
    name = "Newton's method with dense blocks"

    def run(self, batch: Batch) -> Sequence[Result | None]:
        return _with_blocks(batch, evened=False)


class EvenedBlocks(Method):
    """For concentrations, whose noise is evened out at first."""

    name = "Newton's method with evened noise"

    def declines(self, survey: Survey, owner: int) -> str:
        return "" if wants_logs(survey.system, survey.ends[owner]) else "it is for concentrations"

    def turn(self, survey: Survey, owner: int, paths: Sequence[FirstPath]) -> Turn:
        start = survey.ends[owner, 0]
        return (
            Turn.FIRST if start.max() > _WIDE * start.masked_fill(start == 0, math.inf).min() else Turn.USUAL
        )

    def run(self, batch: Batch) -> Sequence[Result | None]:
        return _with_blocks(batch, evened=True)


def _with_blocks(batch: Batch, *, evened: bool) -> list[Result | None]:
    survey, paths, settings, tolerance, steps = (
        batch.survey,
        batch.paths,
        batch.newton,
        batch.tolerance,
        batch.steps,
    )
    subspace, checks = Subspace(survey, paths, settings), CHECKS
    tops = [(p.crossing.saddle.state, survey.ends[p.owner, 0]) for p in paths if p.crossing]
    inside = evened and bool(tops) and all(((top > 0) | (start == 0)).all() for top, start in tops)
    coarse: list[Result] = []
    done: list[Result | None] = [None] * len(steps)
    beaten: list[list[Result]] = [[] for _ in steps]  # local minima that were left in a smaller subspace
    while not all(done) and ((chart := subspace.chart()) is not None or subspace.whole_fits):
        last = chart is None or (bool(coarse) and not subspace.finishes_whole)
        accuracy = max(tolerance, _ROUGH) if not last else tolerance * (1 - SHARE * (chart is not None))
        bvp = survey.posed(list(range(len(steps))), accuracy, chart, evened=evened, stops_short=inside)
        work = Workspace(bvp, settings, accuracy, batch.callback, steps)
        minimise(survey, work, paths, checks)
        fine, paths = results(survey, work)
        errors = [0.0] * len(fine) if chart is None else subspace.enlarge(fine, paths)
        for row, (result, error) in enumerate(zip(fine, errors, strict=True)):
            if chart is not None and last:
                error = max(
                    error, abs(result.action - coarse[row].action).item() - coarse[row].error_estimate
                )
            confirmed = last and result.converged and error <= SHARE * tolerance * result.action
            if chart is None or confirmed or (steps[row] >= settings.max_steps and not result.converged):
                minima = (*result.local_minima, *beaten[row])
                done[row] = done[row] or replace(
                    result, error_estimate=result.error_estimate + error, local_minima=minima
                )
            limit = (1 + _CARRIED) * result.action.item() + 10 * error
            beaten[row][:0] = [
                replace(r, converged=False, message=LOST) for r in result.local_minima if r.action > limit
            ]
            paths = [path for path in paths if path.owner != row or not (path.estimate or 0.0) > limit]
        coarse, checks = fine, [check for check in CHECKS if check.in_every_subspace]
    return done
