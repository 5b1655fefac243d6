"""Tasks that give exact answers at a finite noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from torchmam import plots
from torchmam._analysis.landscapes.finite_noise import first_passage, stationary_density
from torchmam._analysis.landscapes.finite_results import Density, Passage
from torchmam._analysis.laws.result import Rate
from torchmam._analysis.laws.transition import transition_rate
from torchmam._app.ends import choose_ends
from torchmam._app.job import Job, Report
from torchmam._app.tasks.maps import grid_of
from torchmam._app.tasks.rates import noises_of, unchecked
from torchmam._app.terminal import table
from torchmam._errors import InputError, TorchmamError

_BARRIERS = (3.0, 6.0, 9.0, 12.0)  # the action over each default noise


def density(
    job: Job,
    noise: Any = None,
    size: Any = None,
    range: Any = None,
    points: Any = None,
    variables: Any = None,
) -> Report:
    if len(noises := noises_of(noise, size)) != 1:
        raise InputError("task=density needs one task.noise, or one task.size")
    job.line.show("solving for the stationary density")
    found = stationary_density(job.model, noises[0], **_options(job, range, points, variables))
    peak = [
        axis[i].item()
        for axis, i in zip(found.axes, torch.unravel_index(found.log.argmax(), found.log.shape), strict=True)
    ]
    row = {"noise": found.noise, **{f"peak_{name}": x for name, x in zip(found.variables, peak, strict=True)}}
    report = _report(job, "density", [found], [row])
    report.figures = {"density": lambda: plots.density(found)}
    return report


def passage(
    job: Job,
    noise: Any = None,
    size: Any = None,
    radius: Any = None,
    range: Any = None,
    points: Any = None,
    variables: Any = None,
) -> Report:
    noises, (states, (pair, *_)) = noises_of(noise, size), choose_ends(job, cycles=True)
    start, end = (states[name] for name in pair)
    job.line.show("finding the asymptotic law")
    rate: Rate | None = None
    try:
        rate, lawless = transition_rate(job.model, start, end, device=job.device), []
    except TorchmamError as error:
        lawless = [f"there is no law to compare with: {error}"]
    rate = rate if rate is not None and rate.prefactor > 0 else None
    if not noises:
        if rate is None:
            raise InputError("give task.noise or task.size, since no action sets a default")
        noises = [float(f"{rate.action.item() / barrier:.2g}") for barrier in _BARRIERS]
    found, rows = [], []
    for value in sorted(noises, reverse=True):
        job.line.show(f"solving at noise {value:g}")
        found.append(
            first_passage(
                job.model, start, end, value, radius=radius, **_options(job, range, points, variables)
            )
        )
        rows.append({"noise": value, "size": 1 / value, "mean_time": found[-1].mean_time})
        if rate is not None:
            predicted = unchecked(rate).waiting_time(value).item()
            rows[-1] |= {"predicted": predicted, "ratio": found[-1].mean_time / predicted}
    report = _report(job, "passage", found, rows)
    report.states, report.warnings = states, lawless + report.warnings
    report.text.insert(0, " -> ".join(pair))
    report.tables["passage_times"] = report.summary["passage"]
    report.figures = {"passage": lambda: plots.passage(found[-1])}
    if any(math.isfinite(result.mean_time) for result in found):
        report.figures["passage_times"] = functools.partial(plots.passage_times, found, rate)
    return report


def _options(job: Job, bounds: Any, points: Any, variables: Any) -> dict[str, Any]:
    if bounds is None and points is not None:
        raise InputError("task.points needs task.range")
    options = {"grid": grid_of(bounds, points), "states": job.settings.guesses, "variables": variables}
    tolerance = job.settings.tolerance
    return options | {"device": job.device} | ({} if tolerance is None else {"tolerance": tolerance})


def _report(job: Job, name: str, found: Sequence[Density | Passage], rows: list[dict[str, Any]]) -> Report:
    """The table of fields is that of the last result."""
    for step, (row, result) in enumerate(zip(rows, found, strict=True)):
        row |= {"grid_error": result.grid_error, "truncation_error": result.truncation_error}
        job.board.scalars({f"{name}/{key}": value for key, value in row.items()}, step)
        row["converged"] = result.converged
    failure = next((result.warnings[0] for result in found if not result.converged), "")
    return Report(
        outcome=found[0] if len(found) == 1 else tuple(found),
        summary={name: rows},
        tables={name: found[-1].table()},
        text=[table(rows)],
        warnings=list(dict.fromkeys(w for result in found for w in result.warnings if w != failure)),
        failure=failure,
    )
