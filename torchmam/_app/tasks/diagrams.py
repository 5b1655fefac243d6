"""Tasks that vary parameters: scans, critical values and transition lines."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchmam import plots
from torchmam._analysis.diagrams.boundary import critical_value, transition_line
from torchmam._analysis.diagrams.family import Target
from torchmam._analysis.diagrams.results import (
    UNFINISHED,
    CriticalValue,
    Rows,
    Scan,
    TransitionLine,
    counts_of,
)
from torchmam._api.scan import scan as scan_grid
from torchmam._app.ends import choose_start
from torchmam._app.job import Job, Report
from torchmam._app.monitors import SampleMonitor
from torchmam._app.settings import call, required
from torchmam._app.tasks.events import observable_of
from torchmam._app.tasks.rates import noises_of
from torchmam._app.terminal import table
from torchmam._checks import as_count, as_number
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import ConvergenceError, InputError
from torchmam.models._event import Event

_MOST_POINTS = 10**6


def scan(
    job: Job,
    /,
    along: Any = None,
    warm_start: bool = True,
    rates: bool = False,
    observable: Any = None,
    level: Any = None,
    **first: Any,
) -> Report:
    for key, flag in (("warm_start", warm_start), ("rates", rates)):
        if not isinstance(flag, bool):
            raise InputError(f"task.{key} must be true or false, not {flag!r}")
    axes = dict([call(_axis, "task", first, job, "task")])
    if any(_along(along).get(key) is not None for key in ("parameter", "range", "values")):
        name, values = call(_axis, "task.along", along, job, "task.along")
        if name in axes:
            raise InputError(f"task.parameter and task.along.parameter are both {name}")
        axes[name] = values
    settings = job.settings
    options: dict[str, Any] = {
        **job.options,
        "duration": settings.duration,
        "max_seconds": settings.max_seconds,
    }
    if observable is not None or level is not None:
        states, start = choose_start(job, cycles=True)
        level = as_number(required(level, "task.level", "3"), "task.level")
        event = Event(observable_of(job, observable, states[start], axes), level)
        # A start that is named is a stable state, and moves with the parameters.
        options["states"] = Target(
            states[start], event, held=start == "start" and settings.duration is not None
        )
    elif settings.start is not None:
        raise InputError("task=scan uses start only with task.observable and task.level; leave it out")
    options |= {"warm_start": warm_start, "checkpoint": job.checkpoint(), "callback": SampleMonitor(job)}
    return scan_report(scan_grid(job.model, axes, rates=rates, **options))


def boundary(
    job: Job, parameter: Any = None, range: Any = None, noise: Any = None, size: Any = None
) -> Report:
    name, bounds = _name(job, parameter, "task"), as_range(range, "task.range")
    monitor, noise = SampleMonitor(job), _noise(noise, size)
    options: dict[str, Any] = {**job.options, "callback": monitor, "noise": noise}
    try:
        with job.journal():
            found = critical_value(job.model, name, bounds, **options)
    except ConvergenceError as error:
        summary: dict[str, Any] = {"parameter": name, "critical_value": None}
        text = [table(monitor.rows)] if monitor.rows else []
        return Report(summary=summary, tables={"boundary": monitor.rows}, text=text, failure=str(error))
    job.board.scalars({"critical_value": found.value}, len(monitor.rows))
    summary = {"parameter": name, "critical_value": found.value, "error_estimate": found.error_estimate}
    paths = {("low", "high"): found.up, ("high", "low"): found.down}
    cycles = [state for state in found.states.values() if isinstance(state, LimitCycle)]
    verdict = f"critical {name} = {found.value:.8g} +/- {found.error_estimate:.1e}"
    summary |= _finite_size(found)
    if found.coexistence is not None and math.isfinite(found.coexistence):
        verdict += (
            f"\nat a noise of {found.noise:.6g} the rates are equal at "
            f"{name} = {found.coexistence:.7g} +/- {found.coexistence_error:.1e}"
        )
    return Report(
        states=found.states,
        paths=paths,
        failure=found.message,
        outcome=found,
        summary=summary | {"below": found.below, "above": found.above, "seconds": found.seconds},
        tables={"boundary": found.table()},
        text=[table(found.table()), f"{verdict}\nstable phase: {found.below} below it, {found.above} above"],
        figures={
            "boundary": lambda: plots.critical_value(found),
            "paths": lambda: plots.paths(job.model.with_parameters(**{name: found.value}), paths, cycles),
        },
    )


def line(
    job: Job, parameter: Any = None, range: Any = None, along: Any = None, noise: Any = None, size: Any = None
) -> Report:
    name, bounds = _name(job, parameter, "task"), as_range(range, "task.range")
    other, values = call(_axis, "task.along", _along(along), job, "task.along")
    options: dict[str, Any] = {**job.options, "callback": SampleMonitor(job), "noise": _noise(noise, size)}
    with job.journal():
        found = transition_line(job.model, name, bounds, other, values, **options)
    for index, value in enumerate(found.critical.tolist()):
        job.board.scalars({"critical_value": value}, index)
    return line_report(found)


def scan_report(found: Scan) -> Report:
    summary: dict[str, Any] = {
        "axes": found.parameters,
        "up": found.up,
        "down": found.down,
        "phase": found.phase,
    }
    if found.prefactor is not None:
        summary |= {"prefactor": found.prefactor, "power": found.power, "warnings": found.warnings}
    report = _tabulated(found, "scan", summary, lambda: plots.scan(found))
    if doubts := [text for text in found.warnings if text]:
        report.warnings.append(
            f"scan.csv has warnings on the rates at {len(doubts)} points; the first: {doubts[0]}"
        )
    return report


def line_report(found: TransitionLine) -> Report:
    summary = {"parameter": found.parameter, "axes": {found.along: found.values}}
    summary |= {"critical_values": found.critical, "error_estimates": found.error_estimate}
    return _tabulated(found, "line", summary | _finite_size(found), lambda: plots.transition_line(found))


def as_range(value: Any, key: str) -> tuple[float, float]:
    if not isinstance(required(value, key, "[1,2]"), list) or len(value) != 2:
        raise InputError(f"{key} must be two numbers, as in '{key}=[1,2]', not {value!r}")
    first, last = (as_number(item, key) for item in value)
    if first == last:
        raise InputError(f"the two ends of {key} must differ, but both are {first:g}")
    return first, last


def spaced(bounds: Any, points: Any, group: str, *, log: bool = False) -> list[float]:
    first, last = as_range(bounds, f"{group}.range")
    if as_count(points, f"{group}.points", at_least=2) > _MOST_POINTS:
        raise InputError(f"{group}.points must be at most {_MOST_POINTS}, not {points}")
    if log and min(first, last) <= 0:
        raise InputError(f"{group}.log needs a range above zero")
    values = (np.geomspace if log else np.linspace)(first, last, points)
    # Steps of 0.1 should give 0.3 in the table, and 0 in the middle of a symmetric range.
    digits = 13 - np.floor(np.log10(np.abs(values) if log else np.full(points, abs(last - first))))
    return [round(value, int(count)) + 0.0 for value, count in zip(values.tolist(), digits, strict=True)]


def _noise(noise: Any, size: Any) -> float | None:
    noises = noises_of(noise, size)
    if len(noises) > 1:
        raise InputError("this task takes one task.noise or task.size; use --multirun for several")
    return noises[0] if noises else None


def _finite_size(found: CriticalValue | TransitionLine) -> dict[str, Any]:
    names = ("noise", "coexistence", "coexistence_error") * (found.noise is not None)
    return {name: getattr(found, name) for name in names}


def _tabulated(found: Scan | TransitionLine, name: str, summary: dict[str, Any], figure: Any) -> Report:
    rows = found.table()
    failed = [row for row in rows if row["status"] in UNFINISHED]
    hidden = {"message", "warnings"}
    if isinstance(found, Scan) and found.event:
        hidden |= {key for key in rows[0] if key.startswith("down") and key not in found.parameters} | {
            "phase"
        }
    shown: Rows = [{key: value for key, value in row.items() if key not in hidden} for row in rows]
    verdict = "are unsolved" if "unsolved" in found.status else "failed"
    return Report(
        outcome=found,
        summary=summary | {"status": found.status, "seconds": found.seconds},
        tables={name: rows},
        text=[table(shown), f"{len(rows)} points: {counts_of(found.status)}"],
        figures={name: figure},
        failure=f"{len(failed)} of {len(rows)} points {verdict}; the first: {failed[0]['message']}"
        if failed
        else "",
    )


def _along(along: Any) -> Mapping[str, Any]:
    if along is not None and not isinstance(along, Mapping):
        raise InputError(f"the second parameter is named with task.along.parameter={along}")
    return along or {}


def _name(job: Job, parameter: Any, group: str) -> str:
    known = list(job.model.parameters)
    name = str(required(parameter, f"{group}.parameter", known[0] if known else "NAME"))
    if name not in known:
        hint = ""
        if name in (job.settings.model or {}):
            hint = f"; to vary it, use --multirun model.{name}=A,B,C and then task=merge"
        raise InputError(f"unknown parameter {name!r}; the model's are: {', '.join(known) or 'none'}{hint}")
    return name


def _axis(
    job: Job,
    group: str,
    parameter: Any = None,
    range: Any = None,
    points: Any = 11,
    log: Any = False,
    values: Any = None,
) -> tuple[str, Any]:
    name = _name(job, parameter, group)
    if (range is None) == (values is None):
        raise InputError(f"give either '{group}.range=[first,last]' or '{group}.values=[a,b,c]' for {name}")
    if not isinstance(log, bool):
        raise InputError(f"{group}.log must be true or false, not {log!r}")
    return name, spaced(range, points, group, log=log) if values is None else values
