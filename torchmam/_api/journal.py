"""Resuming any analysis: it is run again, and each of its solves is read from a journal if it is there."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchmam._api.minimize import solve_with_checkpoint
from torchmam._errors import InputError
from torchmam._problem.problem import Callback, Problem
from torchmam._problem.result import Result
from torchmam._routes.solve import Solver, diverted, settle_on, solution_of
from torchmam._storage.checkpoint import Checkpoint, problem_identity, read_checkpoint, write_checkpoint


@contextmanager
def journal(folder: Path) -> Iterator[None]:
    """The solves within are numbered. Each keeps its live paths in `folder`, and then its results."""
    numbers = itertools.count()

    def kept(
        problems: Sequence[Problem],
        solver: Solver | str | None,
        tolerance: float | None,
        callback: Callback | None,
    ) -> list[Result]:
        done = folder / f"{next(numbers)}.npz"
        live, (settings, accuracy) = done.with_suffix(".live.npz"), settle_on(solver, tolerance)
        identity = [type(settings).__name__, accuracy, [[p.explore, problem_identity(p)] for p in problems]]
        with suppress(InputError):  # there is none, or the analysis has taken another course
            stored = zip(problems, read_checkpoint(done, identity)["results"], strict=True)
            return [solution_of(p, result._on(p.start.device)).to_result() for p, result in stored]
        try:
            Checkpoint(live, problems).resume()
        except InputError:
            live.unlink()
        results = solve_with_checkpoint(problems, solver, tolerance, callback, live)
        if all(r.converged for r in results) and write_checkpoint(
            done, {"identity": identity, "results": results}
        ):
            live.unlink(missing_ok=True)
        return results

    with diverted(kept):
        yield
