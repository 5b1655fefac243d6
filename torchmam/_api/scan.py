"""`scan`: both actions over a grid, with a file from which it resumes."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchmam._analysis.diagrams import sheet
from torchmam._analysis.diagrams.family import Family, Target
from torchmam._analysis.diagrams.results import SampleCallback, Scan
from torchmam._analysis.diagrams.scan import Scanner, as_axes
from torchmam._analysis.laws.law import rate_tolerance
from torchmam._checks import as_number
from torchmam._deadline import time_limited
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import InputError
from torchmam._problem.inputs import pose
from torchmam._routes.methods.base import Solver
from torchmam._routes.solve import settle_on
from torchmam._storage.checkpoint import problem_identity, read_checkpoint, write_checkpoint
from torchmam._storage.files import PathLike, as_path, check_writable, damaged
from torchmam.models._base import Model
from torchmam.models._event import Event


@time_limited
def scan(
    model: Model,
    parameters: Mapping[str, Any],
    *,
    states: Any = None,
    tolerance: float | None = None,
    solver: Solver | str | None = None,
    device: str | torch.device | None = None,
    callback: SampleCallback | None = None,
    warm_start: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    rates: bool | float = False,
    duration: float | None = None,
    max_seconds: float | None = None,
) -> Scan:
    """The actions up and down at every point of a grid. A point that fails is marked, and the rest go on.

    Args:
        parameters: the values of one or two parameters, by name.
        states: rough guesses of the stable states or cycles. By default they are searched for.
            With `[start, event]`, "up" is the action to that `Event`, and there is no "down". The start
            flows to a stable state or cycle, unless it is a point and there is a `duration`.
        duration, tolerance, solver, device: as for `minimize_action`.
        callback: called with a `Sample` for each point.
        warm_start: start most points from their neighbours' paths. `False` tries the solver's own starts
            everywhere, which finds a mechanism that exists only within a few points.
        checkpoint: a file that keeps the finished points. If it exists, the scan resumes from it.
        rates: add the prefactor of each rate. A number sets its tolerance. To an event it is that of
            `transition_rate`, or with a `duration` that of `event_probability`.
        max_seconds: after this long, the points that are left are marked "unsolved". To go on, call again
            with the same `checkpoint`.
    """
    began, axes = time.perf_counter(), as_axes(parameters)
    duration = None if duration is None else as_number(duration, "duration", above=0)
    states, fineness = _with_target(states, duration), rate_tolerance(rates)
    family = Family(model, list(axes), states, tolerance, solver, device, rates=fineness, duration=duration)
    scanner = Scanner(family, list(axes.values()), callback)
    scanner.run(warm_start, lambda: _resume(scanner, checkpoint), timed=max_seconds is not None)
    return sheet.as_scan(scanner, axes, time.perf_counter() - began)


def _with_target(states: Any, duration: float | None) -> Any:
    given = list(states.values()) if isinstance(states, Mapping) else states
    given = given if isinstance(given, list | tuple) else [given]
    events = [isinstance(item, Event) for item in given]
    if isinstance(states, Target) or not any(events):
        return states
    if events != [False, True]:
        raise InputError("an Event can only be the end of a path; give states=[start, event]")
    return Target(given[0], given[1], held=duration is not None and not isinstance(given[0], LimitCycle))


def _resume(scanner: Scanner, checkpoint: PathLike | None) -> Callable[[], None]:
    """Restore the points that the file holds, and return the function that writes it."""
    if checkpoint is None:
        return lambda: None
    path, identity = as_path(checkpoint), _identity(scanner)
    if path.exists():
        # Large systems once had GDA's tolerance by default. Their points keep the errors that they state.
        earlier = identity | {"tolerance": settle_on("gda", None)[1]}
        stored = read_checkpoint(path, identity, *[earlier] * scanner.family.by_default)
        try:
            sheet.restore(scanner, stored)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise damaged(path, repr(error)) from error

    def save() -> None:
        write_checkpoint(path, {"identity": identity, **sheet.finished(scanner)})

    check_writable(path)
    save()
    return save


def _identity(scanner: Scanner) -> dict[str, Any]:
    family, points = scanner.family, list(scanner.points.values())
    identity: dict[str, Any] = {
        "names": family.names,
        "grid": torch.tensor([[*p.values, bool(p.ways)] for p in points], dtype=torch.float64, device="cpu"),
    }
    identity |= {"rates": family.rates} if family.rates else {}
    first = next((point for point in points if point.ways), None)
    if first is None:
        return identity
    whole = problem_identity(pose(first.model, *first.ends, family.duration))
    # Earlier releases scanned only between points, and their files hold the model alone.
    plain = whole.keys() == {"start", "end", "duration", "parameters", "probes"} and family.duration is None
    kept = ("parameters", "probes") if plain else whole
    return identity | {"tolerance": family.tolerance} | {key: whole[key] for key in kept}
