"""`string_method`: the heteroclinic orbit, and the action along it."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch

from torchmam._deadline import out_of_time, time_limited
from torchmam._errors import ConvergenceError, InputError
from torchmam._problem.inputs import pose
from torchmam._problem.problem import Callback, Guess
from torchmam._problem.result import Result, Results
from torchmam._routes.orbits import solve_strings
from torchmam.models._base import Model
from torchmam.models._working import working_model


@time_limited
def string_method(
    model: Model,
    start: Any,
    end: Any,
    *,
    tolerance: float | None = None,
    initial: Any = None,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
    check: bool = True,
    max_seconds: float | None = None,
) -> Results:
    """The heteroclinic orbit between two fixed points: `forward, backward = string_method(...)`.

    Each `Result` holds the action of following the orbit that way at the best speed. It bounds the minimum
    action from above, and equals it under detailed balance. Orbits through saddles with one unstable
    direction come first; among them the one with the least sum of both actions is returned.

    Args:
        start, end: fixed points of the drift, `(n,)`. A few digits are enough, since they are polished.
        tolerance: on the relative error of both actions. The default is 1e-4.
        initial: a path `(M + 1, n)`, a `Result`, or an earlier value of this function, to start from.
        device, callback, check, max_seconds: as in `minimize_action`.
    """
    problem = pose(model, start, end, device=device)
    if problem.free or model._timed:
        raise InputError("a heteroclinic orbit joins two fixed points, with no forcing; use minimize_action")
    working = working_model(model, problem.start)  # which keeps the orbit on its spheres
    problem = dataclasses.replace(
        problem, model=working, start=working._onto(problem.start), end=working._onto(problem.end)
    )
    initial = initial[0] if isinstance(initial, Results) else initial
    guesses = () if initial is None else (Guess(initial.path if isinstance(initial, Result) else initial),)
    results = Results(solve_strings([problem.starting_from(*guesses)], tolerance, callback)[0], (2,))
    for result in results:
        if check and not result.converged and not out_of_time():
            raise ConvergenceError(
                f"the string method {result.message} (pass check=False to get the partial result)", results
            )
    return results
