"""`scan`: both actions over a grid, with a file from which it resumes."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchmam._analysis.diagrams import sheet
from torchmam._analysis.diagrams.family import Family
from torchmam._analysis.diagrams.results import SampleCallback, Scan
from torchmam._analysis.diagrams.scan import Scanner, as_axes
from torchmam._analysis.laws.law import rate_tolerance
from torchmam._routes.methods.base import Solver
from torchmam._routes.solve import settle_on
from torchmam._storage.checkpoint import read_checkpoint, write_checkpoint
from torchmam._storage.files import PathLike, as_path, check_writable, damaged
from torchmam._storage.identity import model_identity
from torchmam.models._base import Model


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
) -> Scan:
    """The actions up and down at every point of a grid. A point that fails is marked, and the rest go on.

    Args:
        parameters: the values of one or two parameters, by name.
        states: rough guesses of the stable states. By default they are searched for.
        tolerance, solver, device: as for `minimize_action`.
        callback: called with a `Sample` for each point.
        warm_start: start most points from their neighbours' paths. `False` tries the solver's own starts
            everywhere, which finds a mechanism that exists only within a few points.
        checkpoint: a file that keeps the finished points. If it exists, the scan resumes from it.
        rates: add the prefactor of each rate. A number sets its tolerance.
    """
    began, axes = time.perf_counter(), as_axes(parameters)
    family = Family(model, list(axes), states, tolerance, solver, device, rates=rate_tolerance(rates))
    scanner = Scanner(family, list(axes.values()), callback)
    scanner.run(warm_start, (lambda: None) if checkpoint is None else _resume(scanner, checkpoint))
    return sheet.as_scan(scanner, axes, time.perf_counter() - began)


def _resume(scanner: Scanner, checkpoint: PathLike) -> Callable[[], None]:
    """Restore the points that the file holds, and return the function that writes it."""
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
        "grid": torch.tensor([[*p.values, p.bistable] for p in points], dtype=torch.float64, device="cpu"),
    }
    identity |= {"rates": family.rates} if family.rates else {}
    first = next((point for point in points if point.bistable), None)
    if first is None:
        return identity
    ends = first.states[0], first.states[-1]
    return identity | {"tolerance": family.tolerance} | model_identity(first.model, *ends)
