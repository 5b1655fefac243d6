"""A problem as the user gave it, made fit for the solvers."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from torchmam._checks import as_device, as_number, as_tensor
from torchmam._dynamics.contract import as_model, as_states
from torchmam._errors import InputError
from torchmam._problem.ends import KINDS, POINTS, End
from torchmam._problem.problem import Guess, Problem
from torchmam._problem.regrid import regrid
from torchmam._problem.result import Result
from torchmam.models._base import Model


def as_ends(model: Model, start: Any, end: Any) -> tuple[Tensor, Tensor, tuple[End, End]]:
    """States `(..., n)` for a user's two arguments, and the ends that those stand for."""
    (first, start), (last, end) = (
        next(filter(None, (kind.read(given, side) for kind in KINDS)))
        for side, given in enumerate((start, end))
    )
    start = as_states(as_model(model), start, "start")
    return start, start.detach() if end is None and last.free else as_states(model, end, "end"), (first, last)


def pose(model: Model, start: Any, end: Any, duration: Any = None, device: Any = None) -> Problem:
    """One problem between ends of any kind. By default it is on the device of its ends."""
    start, end, ends = as_ends(model, start, end)
    place = as_device(device, end.device if end.is_cuda else start.device)
    return checked(Problem(model, start.to(place), end.to(place), duration, ends=ends))


def problem_of(model: Model, result: Result) -> Problem | None:
    """What a result solved. A file keeps no event, so there the end is held where the path met its set."""
    ends = result._ends
    if ends is None:
        ends = (
            as_ends(model, *(own or result.path[0] for own in result._orbits))[2]
            if result._orbits
            else POINTS
        )
    if model._timed and result.duration is None and not ends[0].free:
        return None  # earlier releases stored no orbits, and a point does not say at which phase it is
    start, last = result.path[0], result.path[0 if ends[1].region else -1]
    start, last = (
        x if end.orbit is None else end.orbit.path[0].to(x)
        for x, end in zip((start, last), ends, strict=True)
    )
    return Problem(model, start.detach(), last.detach(), result.duration, ends=ends)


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
    explore = problem.explore or any(guess.needs_search for guess in guesses)
    guesses = tuple(g for g in guesses if len(g.path) > 2 or not g.needs_search)  # not a mere placeholder
    return dataclasses.replace(
        problem, start=start, end=end, duration=duration, guesses=guesses, explore=explore
    )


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
        return dataclasses.replace(guess, path=path, momentum=momentum, time=time)
    if model._grid is None:
        raise InputError(f"initial has {path.shape[1]} variables, but the ends have {len(start)}")
    momentum = None if momentum is None else regrid(momentum, model._grid)
    return Guess(regrid(path, model._grid), momentum, time, None, guess.needs_search)
