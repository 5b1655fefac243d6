"""The stages of the default solver, in order."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import torch

from torchmam._solvers.newton import modes
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.cycles import add_turns
from torchmam._solvers.newton.first import (
    cold_candidates,
    guessed_candidates,
    remembered_candidates,
)
from torchmam._solvers.newton.landscape import landscape_for
from torchmam._solvers.newton.mesh import concatenate
from torchmam._solvers.newton.refine import refine
from torchmam._solvers.newton.report import Saddles, as_results
from torchmam._solvers.newton.rivals import detour_rivals, orbit_rivals, ridge_rivals, spiral_rivals
from torchmam._solvers.newton.run import Run
from torchmam._solvers.newton.saddles import saddles_near
from torchmam._solvers.newton.search import explore, prune, stop_at_saddles
from torchmam._solvers.newton.settings import Newton
from torchmam._solvers.problem import Callback, Problem
from torchmam._solvers.result import Result


def solve(
    problems: Sequence[Problem], settings: Newton, tolerance: float, callback: Callback | None
) -> list[Result | None]:
    """Solve a batch of problems of one size, all geometric or all of fixed duration.

    A problem that needs more memory than the settings allow has no result.
    """
    done: list[Result | None] = [None] * len(problems)
    coarse: list[Result] = []
    for count in modes.ladder(problems, settings):
        land = landscape_for(
            problems, tolerance, None if count is None else partial(modes.smooth_chart, count=count)
        )
        run = Run(land, settings, tolerance * (1 - modes.SHARE * (count is not None)), callback)
        run.steps = [result.steps for result in coarse] or run.steps
        fine = _stages(run, problems)
        if count is None:
            return [known or result for known, result in zip(done, fine, strict=True)]
        for row, rough in enumerate(coarse):
            done[row] = done[row] or modes.confirmed(problems[row], rough, fine[row], tolerance)
        if all(done):
            break
        coarse = fine
        problems = [_continued(problem, result) for problem, result in zip(problems, fine, strict=True)]
    return done


def _continued(problem: Problem, result: Result) -> Problem:
    guesses = tuple(minimum._as_guess() for minimum in (result, *result.local_minima))
    return dataclasses.replace(problem, guesses=guesses, explore=False) if result.converged else problem


def _stages(run: Run, problems: Sequence[Problem]) -> list[Result]:
    warm = remembered_candidates(run, problems)
    exploring = [index for index, problem in enumerate(problems) if problem.explore or not problem.guesses]
    rough = (
        guessed_candidates(run, problems, warm)
        + cold_candidates(run, exploring)
        + orbit_rivals(run, exploring)
    )
    run.candidates = warm + rough
    if rough:
        run.measure(warm)
        explore(run, rough)
        stop_at_saddles(run, [c for c in run.candidates if c not in warm])
        prune(run, 1e-2)
        _add(run, detour_rivals(run, exploring))
        searched = {c.owner for c in rough}
        _add(run, [c for c in spiral_rivals(run) if c.owner in searched])
    refine(run)
    _add(run, ridge_rivals(run))
    refine(run)
    add_turns(run)
    return _results(run, problems)


def _add(run: Run, rivals: list[Candidate]) -> None:
    run.candidates += rivals
    explore(run, rivals)
    if rivals:
        stop_at_saddles(run, [c for c in rivals if c in run.candidates])
        prune(run, 1e-2)


def _results(run: Run, problems: Sequence[Problem]) -> list[Result]:
    table = [_in_order(run, rivals) for rivals in run.ranked()]
    shown = [c for rivals in table for c in rivals]
    saddles = _saddles(run, shown)
    found: dict[Candidate, Result] = {}
    for shape in {c.mesh.coefficients.shape for c in shown}:
        group = [c for c in shown if c.mesh.coefficients.shape == shape]
        found |= dict(
            zip(group, as_results(run.land.select([c.owner for c in group]), group, saddles), strict=True)
        )
    results = []
    for problem, rivals, steps in zip(problems, table, run.steps, strict=True):
        best, *minima = (_with_ends(found[c], problem) for c in rivals)
        results.append(dataclasses.replace(best, local_minima=tuple(minima), steps=steps))
    return results


def _in_order(run: Run, rivals: list[Candidate]) -> list[Candidate]:
    """The winner, then the other minima. A failed path wins only if it is lower than every converged one."""
    lowest = rivals[0]
    tied = [c for c in rivals if c.converged and c.action <= lowest.action + 0.5 * run.target(lowest)]
    # Of equals, one through a saddle with more unstable directions is the simpler: the others pass it too.
    best = max(tied, key=lambda c: c.crossing.unstable if c.crossing else 0, default=lowest)
    if best is not lowest:
        best.error = max(best.error, best.action - lowest.action)
    index = best.crossing.unstable if best.crossing else 1

    def distinct(c: Candidate) -> bool:
        if not c.converged and c.action - 10 * c.error < 1.01 * best.action:
            return False  # it may be on its way to the best path
        if c.crossing is None:
            return True
        if c.action < best.action + c.error + best.error:
            return c.crossing.unstable >= index  # if not, it is the best path with a free detour
        return c.crossing.unstable == 1  # if not, it may be a minimum only while it is held at that saddle

    others = [c for c in rivals if c is not best and not c.failure and math.isfinite(c.action)]
    return [best, *filter(distinct, others)]


def _saddles(run: Run, candidates: list[Candidate]) -> Saddles:
    """Each nucleus: where the path was stopped, its end, or the last saddle that it runs through."""
    land = run.land
    found = {c: (c.crossing.saddle, c.crossing.unstable) for c in candidates if c.crossing is not None}
    unstable = land.end_instability.tolist()
    rest = [c for c in candidates if c not in found and math.isfinite(c.action)]
    found |= {c: (land.fixed_end[c.owner], unstable[c.owner]) for c in rest if unstable[c.owner]}
    for degree in {c.mesh.degree for c in rest}:
        group = [c for c in rest if c not in found and c.mesh.degree == degree]
        if group:
            # A path into another basin has a nucleus for certain; any other may only pass by a saddle.
            own = run.landscape(group)
            within = torch.where(own.slow_ends.all(1) & own.geometric, 1.0, 0.03).unsqueeze(-1)
            options = saddles_near(own, concatenate([c.mesh for c in group]), within)
            found |= {c: near[0][:2] for c, near in zip(group, options, strict=True) if near}
    return found


def _with_ends(result: Result, problem: Problem) -> Result:
    """A change of coordinates and back must not round the user's ends."""
    result.path[0], result.path[-1] = problem.start.detach(), problem.end.detach()
    return result
