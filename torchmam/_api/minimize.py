"""`minimize_action`: one transition, or a batch of them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import torch

from torchmam._checks import as_device
from torchmam._deadline import out_of_time, time_limited
from torchmam._errors import ConvergenceError, InputError
from torchmam._problem.inputs import as_ends, checked
from torchmam._problem.problem import Callback, Guess, Problem, Progress
from torchmam._problem.result import Result, Results
from torchmam._routes.gradients import with_duration_gradient
from torchmam._routes.methods.base import Solver
from torchmam._routes.solve import solve
from torchmam._storage.checkpoint import Checkpoint
from torchmam.models._base import Model


@time_limited
def minimize_action(
    model: Model,
    start: Any,
    end: Any,
    *,
    duration: float | None = None,
    tolerance: float | None = None,
    solver: Solver | str | None = None,
    initial: Any = None,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    check: bool = True,
    max_seconds: float | None = None,
) -> Any:
    """The minimum action path from `start` to `end`, as a `Result`.

    Args:
        start, end: tensors, arrays or lists of shape `(n,)`. With leading batch dimensions, which
            broadcast, all are solved together and `Results` is returned. Either may be a `LimitCycle`, with
            a free phase, and the end may be an `Event`.
        duration: the time allowed. By default the action is minimised over it, which gives the
            quasipotential.
        tolerance: on the relative error of the action. The default is 1e-5, or 1e-3 where GDA runs alone.
        solver: "newton" (the default), "gda", or a `Newton` or `GDA` with settings.
        initial: a path `(M + 1, n)` or a `Result`, on any grid, to start from in place of the solver's own.
        device: "auto", "cpu" or "cuda". By default, where the ends are.
        callback: called with a `Progress` at each convergence check.
        checkpoint: a file that keeps the live paths. If it exists, the solve resumes from it.
        check: with `False`, a result that did not converge is returned and not raised.
        max_seconds: after this long the best path so far is returned, not converged, and nothing is raised.
            To go on, call again with the same `checkpoint`, or with the result as `initial`.

    Raises:
        InputError: for a model or an argument that cannot be used.
        ConvergenceError: with the partial result as `.result`.
    """
    start, end, ends = as_ends(model, start, end)
    place = as_device(device, end.device if end.is_cuda else start.device)
    try:
        if start.shape[-1] != end.shape[-1]:
            raise RuntimeError
        start, end = torch.broadcast_tensors(start.to(place), end.to(place))
    except RuntimeError:
        raise InputError(
            f"start has shape {tuple(start.shape)}, but end has shape {tuple(end.shape)}"
        ) from None
    pairs = list(zip(start.reshape(-1, start.shape[-1]), end.reshape(-1, end.shape[-1]), strict=True))
    problems = [
        checked(Problem(model, a, b, duration, guesses, not guesses, ends))
        for (a, b), guesses in zip(pairs, _guesses(initial, len(pairs)), strict=True)
    ]
    results = solve_with_checkpoint(problems, solver, tolerance, callback, checkpoint)
    if isinstance(duration, torch.Tensor) and duration.requires_grad:
        results = [with_duration_gradient(model, result, duration) for result in results]
    answer = results[0] if start.ndim == 1 else Results(results, tuple(start.shape[:-1]))
    failed = [result for result in results if not result.converged]
    if check and failed and not out_of_time():
        which = (
            "the solve" if start.ndim == 1 else f"{len(failed)} of {len(results)} solves failed; the first"
        )
        raise ConvergenceError(
            f"{which} {failed[0].message} (pass check=False to get the partial result)", answer
        )
    return answer


def solve_with_checkpoint(
    problems: Sequence[Problem],
    solver: Solver | str | None,
    tolerance: float | None,
    callback: Callback | None,
    path: str | os.PathLike[str] | None,
) -> list[Result]:
    """`solve`, resumed from the file at `path` if there is one, and saved to it on the way."""
    if path is None:
        return solve(problems, solver, tolerance, callback)
    checkpoint = Checkpoint(path, problems)

    def both(progress: Progress) -> None:
        checkpoint(progress)
        if callback is not None:
            callback(progress)

    try:
        return solve(checkpoint.resume(), solver, tolerance, both)
    finally:
        checkpoint.flush()


def _guesses(initial: Any, count: int) -> list[tuple[Guess, ...]]:
    if initial is None:
        return [()] * count
    if isinstance(initial, Results):
        if len(initial) != count:
            raise InputError(f"initial holds {len(initial)} results, but there are {count} pairs of ends")
        return [(result._as_guess(),) for result in initial]
    return [(initial._as_guess() if isinstance(initial, Result) else Guess(initial),)] * count
