"""A problem as the user gave it, made fit for the solvers."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from torchmam._checks import as_number, as_tensor
from torchmam._dynamics.contract import as_model, as_states
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import InputError
from torchmam._problem.problem import Guess, Problem
from torchmam._routes.regrid import regrid
from torchmam.models._base import Model
from torchmam.models._event import Event


def as_ends(model: Model, start: Any, end: Any) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """A state for each end, and the fields of a `Problem` that say what those stand for."""
    if isinstance(start, Event):
        raise InputError("an Event can only be the end of a path; start from a state or a cycle")
    cycles = tuple(given if isinstance(given, LimitCycle) else None for given in (start, end))
    event = end if isinstance(end, Event) else None
    start = as_states(model, start.path[0] if cycles[0] else start, "start")
    end = start.detach() if event else as_states(model, end.path[0] if cycles[1] else end, "end")
    return start, end, {"cycles": cycles, "event": event}


def checked(problem: Problem) -> Problem:
    """The problem with float64 ends and guesses of the right shape, on the device of its start."""
    model = as_model(problem.model)
    start = as_states(model, problem.start, "start")
    end = as_states(model, problem.end, "end").to(start.device)
    if start.ndim != 1 or start.shape != end.shape:
        raise InputError(f"start has shape {tuple(start.shape)}, but end has shape {tuple(end.shape)}")
    for name, state in (("start", start), ("end", end)):
        if model._positive and state.min() < 0:
            raise InputError(f"{name} has a negative concentration, {state.min().item():g}")
    duration = None if problem.duration is None else as_number(problem.duration, "duration", above=0)
    guesses = tuple(_fitted_guess(model, guess, start) for guess in problem.guesses)
    return dataclasses.replace(problem, start=start, end=end, duration=duration, guesses=guesses)


def _fitted_guess(model: Model, guess: Guess, start: Tensor) -> Guess:
    path = as_tensor(guess.path, "initial").detach().to(start.device)
    path = path.unsqueeze(-1) if path.ndim == 1 and len(start) == 1 else path
    path = path.flatten(1) if path.ndim > 2 and model._grid is not None else path
    if path.ndim != 2 or len(path) < 2:
        raise InputError(
            f"initial must be a result or a path of shape (M + 1, {len(start)}), not {tuple(path.shape)}"
        )
    momentum, time = (
        None if part is None else part.detach().to(start) for part in (guess.momentum, guess.time)
    )
    if path.shape[1] == len(start):
        return Guess(path, momentum, time, guess.memory)
    if model._grid is None:
        raise InputError(f"initial has {path.shape[1]} variables, but the ends have {len(start)}")
    return Guess(regrid(path, model._grid), None if momentum is None else regrid(momentum, model._grid), time)
