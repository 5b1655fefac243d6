"""`event_probability`: the chance that an observable has reached a level."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import torch

from torchmam._analysis.laws.event_law import event_law, require_event_law
from torchmam._analysis.laws.law import TOLERANCE, as_tolerance
from torchmam._analysis.laws.result import Rate
from torchmam._errors import ConvergenceError, InputError
from torchmam._problem.inputs import pose
from torchmam._problem.problem import Callback, Problem
from torchmam._problem.result import Result
from torchmam._routes.solve import Solver, solve
from torchmam.models._base import Model
from torchmam.models._event import Event


def event_probability(
    model: Model,
    start: Any,
    event: Event,
    *,
    duration: float | None = None,
    path: Result | None = None,
    tolerance: float = TOLERANCE,
    solver: Solver | str | None = None,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
    check: bool = True,
) -> Rate:
    """The probability that the event holds after `duration`, as the noise tends to zero.

    With no duration it is the share of the time for which it holds, around the stable state `start`.
    `transition_rate` gives how soon it first does.

    Args:
        path: a result of `minimize_action` for this event, to go on from.
        tolerance: on the relative error of the prefactor.
        solver, device, callback: as for `minimize_action`.
        check: with `False`, a law that did not converge is returned and not raised.

    Raises:
        InputError: for an argument that cannot be used, or a class of event with no known prefactor.
        ConvergenceError: with the partial law as `.result`.
    """
    problem = event_problem(model, start, event, duration, device)
    return solved_law(problem, path, tolerance, solver, callback, check=check, passage=False)


def event_problem(
    model: Model, start: Any, event: Any, duration: Any, device: str | torch.device | None
) -> Problem:
    if not isinstance(event, Event):
        raise InputError(f"event must be a torchmam.Event(observable, level), not a {type(event).__name__}")
    problem = pose(model, start, event, duration, device)
    return dataclasses.replace(problem, start=problem.start.detach())


def solved_law(
    problem: Problem,
    path: Any,
    tolerance: float,
    solver: Solver | str | None,
    callback: Callback | None,
    *,
    check: bool,
    passage: bool,
) -> Rate:
    began, tolerance = time.perf_counter(), as_tolerance(tolerance, "tolerance")
    require_event_law(problem)
    if path is not None and not isinstance(path, Result):
        raise InputError(f"path must be one result of minimize_action, not a {type(path).__name__}")
    routes = () if path is None else (path, *path.local_minima)
    warm = problem.starting_from(*(route._as_guess() for route in routes))
    with torch.no_grad():
        law = event_law(problem, solve([warm], solver, None, callback)[0], tolerance, passage=passage)
    law = dataclasses.replace(law, seconds=time.perf_counter() - began)
    if check and not law.converged:
        what = "rate" if passage else "probability"
        raise ConvergenceError(f"no {what}: {law.message} (pass check=False to get the partial result)", law)
    return law
