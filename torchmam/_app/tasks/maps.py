"""The task that draws a landscape: on a line, on a grid, at chosen states, or over observables."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from torchmam import plots
from torchmam._analysis.diagrams.results import Quasipotential
from torchmam._analysis.landscapes.map_result import QuasipotentialMap
from torchmam._analysis.landscapes.points import QuasipotentialPoints, quasipotential_at
from torchmam._analysis.landscapes.quasipotential import quasipotential as on_grid
from torchmam._app.job import Job, Report
from torchmam._app.tasks.diagrams import spaced
from torchmam._app.terminal import table
from torchmam._display import brief
from torchmam._errors import InputError

_POINTS = (401, 129, 49)  # by the number of variables
_OBSERVED_POINTS = 9
_MOST_SHOWN = 12


def quasipotential(
    job: Job,
    range: Any = None,
    points: Any = None,
    variables: Any = None,
    observables: Any = None,
    at: Any = None,
) -> Report:
    settings = job.settings
    options = {"start": settings.start, "states": settings.guesses, "device": job.device}
    options |= {} if settings.tolerance is None else {"tolerance": settings.tolerance}
    if at is not None and any(key is not None for key in (range, points, variables, observables)):
        raise InputError("task.at lists the states themselves, so it goes with no other key of the task")
    if observables is not None and (range is None or variables is not None):
        raise InputError("task.observables needs task.range, and takes the place of task.variables")
    if at is not None or observables is not None:
        job.line.show("solving a path to each point")
        chosen = at if at is not None else grid_of(range, _OBSERVED_POINTS if points is None else points)
        with job.journal():
            return _points(job, quasipotential_at(job.model, chosen, observables=observables, **options))
    job.line.show("mapping the landscape")
    options |= {"points": points} if range is None else {"x": grid_of(range, points)}
    found = on_grid(job.model, variables=variables, **options)
    return _line(job, found) if isinstance(found, Quasipotential) else _map(job, found)


def grid_of(bounds: Any, points: Any) -> tuple[list[float], ...] | None:
    """From `task.range` and `task.points`, each given once or for each axis."""
    if bounds is None:
        return None
    pairs = (
        bounds
        if isinstance(bounds, list | tuple) and bounds and isinstance(bounds[0], list | tuple)
        else [bounds]
    )
    points = _POINTS[min(len(pairs), len(_POINTS)) - 1] if points is None else points
    counts = points if isinstance(points, list | tuple) else [points] * len(pairs)
    if len(counts) != len(pairs):
        raise InputError(f"task.points has {len(counts)} counts, but task.range has {len(pairs)} axes")
    return tuple(spaced(pair, count, "task") for pair, count in zip(pairs, counts, strict=True))


def _line(job: Job, found: Quasipotential) -> Report:
    job.board.scalars({"quasipotential/error_estimate": found.error_estimate}, 0)
    for index, value in enumerate(found.value.tolist()):
        job.board.scalars({"quasipotential/value": value}, index)
    lowest = found.x[found.value.argmin()].item()
    verdict = f"of these points, x = {lowest:.6g} is lowest; the error is {found.error_estimate:.1e}"
    return Report(
        outcome=found,
        summary={"x": found.x, "quasipotential": found.value, "error_estimate": found.error_estimate},
        tables={"quasipotential": found.table()},
        text=[table(found.table()[:: max(1, len(found.x) // 10)]), verdict],
        figures={"quasipotential": lambda: plots.quasipotential(found)},
    )


def _map(job: Job, found: QuasipotentialMap) -> Report:
    names = list(found.attractors)
    rows = [
        {"attractor": name, "at": brief(state) if isinstance(state, Tensor) else f"period {state.period:.6g}"}
        | {
            "level": level,
            **{f"action_to_{other}": action for other, action in zip(names, actions, strict=True)},
        }
        for (name, state), level, actions in zip(
            found.attractors.items(), found.levels.tolist(), found.barriers.tolist(), strict=True
        )
    ]
    report = _report(job, found)
    report.states = {name: state for name, state in found.attractors.items() if isinstance(state, Tensor)}
    report.summary |= {"attractors": names, "levels": found.levels, "barriers": found.barriers}
    report.text.insert(0, table(rows))
    return report


def _points(job: Job, found: QuasipotentialPoints) -> Report:
    report = _report(job, found)
    report.text.insert(0, table(found.table()[:: 1 + found.value.numel() // _MOST_SHOWN]))
    return report


def _report(job: Job, found: QuasipotentialMap | QuasipotentialPoints) -> Report:
    job.board.scalars({"quasipotential/error_estimate": found.error_estimate}, 0)
    value = found.value.cpu().numpy()
    top = value[np.isfinite(value)].max(initial=0.0)
    shape = " x ".join(map(str, value.shape)) or "1"
    figures = {"quasipotential": lambda: plots.quasipotential(found)}
    return Report(
        outcome=found,
        summary={"variables": found.variables, "axes": found.axes, "error_estimate": found.error_estimate},
        tables={"quasipotential": found.table()},
        text=[f"on {shape} points the landscape rises to {top:.6g}; the error is {found.error_estimate:.1e}"],
        figures=figures | ({"surface": lambda: plots.surface(found)} if len(found.axes) > 1 else {}),
        warnings=list(found.warnings[not found.converged :]),
        failure="" if found.converged else found.warnings[0],
    )
