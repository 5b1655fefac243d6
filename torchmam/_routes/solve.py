"""The one door to the solvers."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import torch

from torchmam._checks import as_number
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.graph import Vertex
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._memory import require
from torchmam._problem.problem import Callback, Guess, Problem, Progress
from torchmam._problem.result import Result
from torchmam._routes import first_paths as kinds
from torchmam._routes.cyclic_angles import without_cyclic_angles
from torchmam._routes.forms import lowest_of, narrowed, restored, variants
from torchmam._routes.gda import race
from torchmam._routes.gradients import carries_gradient, differentiable
from torchmam._routes.inputs import checked
from torchmam._routes.newton import methods, stages
from torchmam._routes.ranking import warnings
from torchmam._routes.stopovers import joined, legs, stopover
from torchmam._routes.survey import Survey
from torchmam._routes.unsolved import without_solving
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.newton.krylov.problem import DEGREE, element_bytes
from torchmam._solvers.newton.settings import Newton

Solver = GDA | Newton

_NEWTON_TOLERANCE = 1e-5
_GDA_TOLERANCE = 1e-3
_GRADIENT_TOLERANCE = 1e-7
_LEAST_ELEMENTS = 12  # of a path to a nucleus; a front that must be driven far takes more
_GDA_SHARE = 0.1  # of that memory, which its coarsest path needs at the least
_KEPT = 0.3  # of the memory of a solve, in its finished path
_FINEST = 1e-12


def solve(
    problems: Sequence[Problem],
    solver: Solver | str | None = None,
    tolerance: float | None = None,
    callback: Callback | None = None,
) -> list[Result]:
    """Solve a batch of problems of one size, all geometric or all of fixed duration.

    Bad input raises `InputError`. A member that fails does not raise: its result is not `converged`.
    """
    if not problems:
        return []
    began = time.perf_counter()
    problems = [checked(problem) for problem in problems]
    check_room(len(problems[0].start), len(problems), solver, problems[0].start.device)
    solver, tolerance = _as_solver(solver), _as_tolerance(tolerance)
    forms = [variants(problem) for problem in problems]
    working, owners = (
        [form for own in forms for form in own],
        [row for row, own in enumerate(forms) for _ in own],
    )
    if callback is not None and (len(working) > len(problems) or problems[0].model._timed):
        callback = narrowed(callback, owners, problems[0].model._timed)
    found = iter(_solve_working(working, solver, tolerance, callback))
    results = [
        restored(problem, lowest_of([next(found) for _ in own]))
        for problem, own in zip(problems, forms, strict=True)
    ]
    seconds = (time.perf_counter() - began) / len(problems)
    return [dataclasses.replace(result, seconds=seconds) for result in results]


def _solve_working(
    problems: Sequence[Problem], solver: Solver, tolerance: float | None, callback: Callback | None
) -> list[Result]:
    start, end = (
        torch.stack(ends).detach() for ends in zip(*((p.start, p.end) for p in problems), strict=True)
    )
    check_hamiltonian(System([problem.model for problem in problems], start), start, end)
    special = any(p.event or any(p.cycles) or p.model._clock for p in problems)
    if special and isinstance(solver, GDA):
        raise InputError("gradient descent-ascent needs two points and no forcing; use the default solver")
    with torch.no_grad():
        results = [
            without_solving(problem)
            or without_cyclic_angles(problem, lambda own: _solve_working([own], solver, tolerance, None)[0])
            for problem in problems
        ]
    solvers: list[Solver] = [solver] if isinstance(solver, GDA) or special else [solver, GDA()]
    for method in solvers:
        rows = [row for row, result in enumerate(results) if result is None]
        if not rows:
            break
        pending = [dataclasses.replace(problems[row], start=start[row], end=end[row]) for row in rows]
        report = (
            callback if callback is None or len(rows) == len(results) else _widened(callback, list(results))
        )
        sharpen = tolerance is None and any(map(carries_gradient, problems))
        with torch.no_grad():
            for row, result in zip(rows, _run(method, pending, tolerance, report, sharpen), strict=True):
                results[row] = result
    if None in results:
        raise InputError(
            f"with degenerate noise or a cycle, {start.shape[-1]:,} variables need more than the solver's "
            "memory; raise it, or use a coarser grid"
        )
    return [
        dataclasses.replace(result, action=differentiable(result, problem))
        for result, problem in zip(results, problems, strict=True)
        if result is not None
    ]


def settle_on(solver: Any, tolerance: Any) -> tuple[Solver, float]:
    """The solver that will run, and its relative tolerance."""
    solver, tolerance = _as_solver(solver), _as_tolerance(tolerance)
    return solver, tolerance or (_GDA_TOLERANCE if isinstance(solver, GDA) else _NEWTON_TOLERANCE)


def _run(
    solver: Solver, problems: list[Problem], tolerance: float | None, callback: Callback | None, sharpen: bool
) -> Sequence[Result | None]:
    """Newton's method leaves a problem that is too large for it without a result."""
    survey = Survey(problems)
    found: list[Result | None] = []
    if isinstance(solver, GDA):
        tolerance = tolerance or _GDA_TOLERANCE
        paths = kinds.first_paths(
            survey, (kinds.over_the_graph, kinds.lines) if solver.starts == "all" else ()
        )
        found += stages.undercut(
            survey, paths, race.solve(survey, paths, solver, tolerance, callback), tolerance
        )
    else:
        tolerance = tolerance or _NEWTON_TOLERANCE
        paths = kinds.first_paths(survey, kinds.KINDS)
        stops = [stopover(survey, owner) for owner in range(len(problems))]
        if any(stops):
            return [_in_legs(solver, survey, owner, stop, tolerance) for owner, stop in enumerate(stops)]
        found += methods.solve(survey, paths, solver, tolerance, callback)
    judged = [
        result and dataclasses.replace(result, warnings=warnings(survey, owner, result, tolerance))
        for owner, result in enumerate(found)
    ]
    return _sharpened(problems, judged, solver) if sharpen and isinstance(solver, Newton) else judged


def _in_legs(
    solver: Newton, survey: Survey, owner: int, stop: Vertex | None, tolerance: float
) -> Result | None:
    if stop is None:
        return _run(solver, [survey.problems[owner]], tolerance, None, False)[0]
    first, second = (_run(solver, [leg], tolerance, None, False)[0] for leg in legs(survey, owner, stop))
    result = first and second and joined(first, second, stop)
    if result is None or survey.variables == 2:
        return result
    doubt = "the route stops at another attractor on its way, and one that passes it by may be lower"
    return dataclasses.replace(result, warnings=tuple(dict.fromkeys((*result.warnings, doubt))))


def check_room(size: int, count: int, solver: Solver | str | None, device: torch.device) -> None:
    """Refuse `count` paths in `size` variables if they cannot fit. All are kept, but solved in turn."""
    needed = _LEAST_ELEMENTS * element_bytes(size, DEGREE) * (1 + _KEPT * (count - 1))
    needed *= _GDA_SHARE if isinstance(_as_solver(solver), GDA) else 1
    work = f"{'a path' if count == 1 else f'a batch of {count} paths'} in {size:,} variables"
    require(needed, device, work, "use a coarser grid or a smaller box")


def _as_solver(solver: Any) -> Solver:
    if solver is None or isinstance(solver, str):
        if solver not in (None, "newton", "gda"):
            raise InputError(f"unknown solver {solver!r}; the solvers are newton and gda")
        return GDA() if solver == "gda" else Newton()
    if not isinstance(solver, Solver):
        raise InputError(
            f'solver must be "newton", "gda", torchmam.Newton(...) or torchmam.GDA(...), not {solver!r}'
        )
    return solver


def _as_tolerance(tolerance: Any) -> float | None:
    if tolerance is not None and not _FINEST <= as_number(tolerance, "tolerance") < 1:
        raise InputError(
            f"tolerance is relative, and must be at least {_FINEST:g} and below 1, not {tolerance:g}"
        )
    return None if tolerance is None else float(tolerance)


def _widened(callback: Callback, known: list[Result | None]) -> Callback:
    """The solver sees only the open problems, but the caller expects progress on all of them."""

    def spread(values: Sequence[Any], fill: list[Any]) -> tuple[Any, ...]:
        rest = iter(values)
        return tuple(
            next(rest) if result is None else other for result, other in zip(known, fill, strict=True)
        )

    zeros = [0.0] * len(known)
    actions = [result and result.action.item() for result in known]
    paths = [result and [Guess(result.path)] for result in known]

    def forward(progress: Progress) -> None:
        rest = (progress.residual, progress.max_hamiltonian, progress.step_size)
        residual, energy, step = (spread(values, zeros) for values in rest)
        action = spread(progress.action, actions)
        callback(
            Progress(
                progress.stage,
                progress.step,
                action,
                residual,
                energy,
                step,
                lambda: spread(progress._snapshot(), paths),
            )
        )

    return forward


def _sharpened(problems: list[Problem], results: list[Result | None], solver: Newton) -> list[Result | None]:
    """The action's gradient has about half as many digits as the action, so a few more steps are tried."""
    old = {row: result for row, result in enumerate(results) if result and result.converged}
    if not old:
        return results
    warm = [dataclasses.replace(problems[row], guesses=(old[row]._as_guess(),), explore=False) for row in old]
    finer = _run(dataclasses.replace(solver, max_steps=30), warm, _GRADIENT_TOLERANCE, None, False)
    better = {
        row: dataclasses.replace(
            new,
            local_minima=old[row].local_minima,
            warnings=old[row].warnings,
            steps=old[row].steps + new.steps,
        )
        for row, new in zip(old, finer, strict=True)
        if new and new.converged
    }
    return [better.get(row, result) for row, result in enumerate(results)]
