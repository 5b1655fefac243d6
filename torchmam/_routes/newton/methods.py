"""How Newton's steps are taken: by products on the whole system, or with dense blocks in a subspace.

Each method takes up what the others leave unsolved. For concentrations, one evens out their noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from torchmam._dynamics.chart import wants_logs
from torchmam._problem.problem import Callback
from torchmam._problem.result import Result
from torchmam._routes.newton.candidates import in_their_channels
from torchmam._routes.newton.challenges import CHALLENGES, STANDING
from torchmam._routes.newton.stages import minimise, results
from torchmam._routes.newton.stiff import by_collocation
from torchmam._routes.newton.subspace import SHARE, Subspace
from torchmam._routes.recrossings import Recrossing, recrossing
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.krylov.problem import LargeProblem
from torchmam._solvers.newton.report import LOST
from torchmam._solvers.newton.settings import Newton
from torchmam._solvers.newton.workspace import Workspace

_WIDE = 1e5  # the most abundant species over the rarest, from which evening out comes first
_RETRIES = 3  # of paths that crossed a separatrix twice
_ROUGH = 1e-3  # the tolerance in the first subspace
_CARRIED = 0.02  # paths this near the best, plus ten times what a subspace misses, go on to the next


def solve(
    survey: Survey, paths: Sequence[FirstPath], settings: Newton, tolerance: float, callback: Callback | None
) -> list[Result | None]:
    """The lowest of the minima that the paths lead to. A problem that no method can hold has none."""
    paths = in_their_channels(survey, paths)
    methods: list[Callable[..., list[Result | None]]] = [_with_blocks]
    if wants_logs(survey.system, survey.ends):
        start = survey.ends[:, 0]
        wide = (start.amax(-1) > _WIDE * start.masked_fill(start == 0, math.inf).amin(-1)).all()
        methods.insert(not wide, partial(_with_blocks, evened=True))
    if survey.stiff:  # it cannot follow a frozen route
        methods.insert(len(methods) * any(path.frozen for path in paths), by_collocation)
    if survey.large:
        methods.insert(len(methods) * (all(survey.low_rank) and not any(survey.extended)), _by_products)
    done: list[Result | None] = [None] * len(survey.problems)
    known: dict[int, Recrossing] = {}
    retries = _RETRIES
    while methods:
        steps = [result.steps if result else 0 for result in done]
        if all(old and (old.converged or old.steps >= settings.max_steps) for old in done):
            break
        method = methods.pop(0)
        found = method(survey, paths, settings, tolerance, callback, steps)
        mended = _refute(survey, found, known)
        if mended and retries:
            owners = {path.owner for path in mended}
            paths = [*(path for path in paths if path.owner not in owners), *mended]
            methods.insert(0, _with_blocks if method is by_collocation else method)
            retries -= 1
        done = [_better(old, new) for old, new in zip(done, found, strict=True)]
    return done


def _refute(survey: Survey, found: list[Result | None], known: dict[int, Recrossing]) -> list[FirstPath]:
    """Take `converged` from results that a recrossing shows to be too high, and give paths that avoid it."""
    paths = []
    for owner, result in enumerate(found):
        if result is None or not result.converged:
            continue
        if new := recrossing(survey, owner, result):
            known[owner] = new
            paths += [new.path] if new.path else []
        if new or (owner in known and known[owner].excludes(result)):
            found[owner] = known[owner].verdict(result)
    return paths


def _better(old: Result | None, new: Result | None) -> Result | None:
    """A failed path that is lower shows a converged one to be wrong."""
    if old is None or new is None:
        return old or new
    highest = old.action.item() + min(old.error_estimate, 1e-2 * old.action.item())
    return old if old.converged or highest < new.action.item() - new.error_estimate else new


def _by_products(
    survey: Survey,
    paths: Sequence[FirstPath],
    settings: Newton,
    tolerance: float,
    callback: Callback | None,
    steps: list[int],
) -> list[Result | None]:
    bvp = LargeProblem(survey.system, survey.ends, survey.durations, survey.points, survey.modes)
    work = Workspace(survey.freed(bvp, list(range(len(steps)))), settings, tolerance, callback, steps)
    minimise(survey, work, paths, CHALLENGES)
    return list(results(survey, work)[0])


def _with_blocks(
    survey: Survey,
    paths: Sequence[FirstPath],
    settings: Newton,
    tolerance: float,
    callback: Callback | None,
    steps: list[int],
    *,
    evened: bool = False,
) -> list[Result | None]:
    subspace, challenges = Subspace(survey, paths, settings), CHALLENGES
    tops = [(p.crossing.saddle.state, survey.ends[p.owner, 0]) for p in paths if p.crossing]
    inside = evened and bool(tops) and all(((top > 0) | (start == 0)).all() for top, start in tops)
    coarse: list[Result] = []
    done: list[Result | None] = [None] * len(steps)
    beaten: list[list[Result]] = [[] for _ in steps]  # local minima that were left in a smaller subspace
    while not all(done) and ((chart := subspace.chart()) is not None or subspace.whole_fits):
        last = chart is None or (bool(coarse) and not subspace.finishes_whole)
        accuracy = max(tolerance, _ROUGH) if not last else tolerance * (1 - SHARE * (chart is not None))
        bvp = survey.posed(list(range(len(steps))), accuracy, chart, evened=evened, stops_short=inside)
        work = Workspace(bvp, settings, accuracy, callback, steps)
        minimise(survey, work, paths, challenges)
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
        coarse, challenges = fine, STANDING
    return done
