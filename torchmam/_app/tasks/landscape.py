"""Tasks about all the states of a model."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchmam import plots
from torchmam._analysis.network import state_network as connect
from torchmam._analysis.states import stable_states
from torchmam._app.job import Job, Report
from torchmam._app.monitors import SampleMonitor
from torchmam._app.tasks.paths import path_report
from torchmam._app.terminal import table
from torchmam._checks import as_number
from torchmam._deadline import out_of_time
from torchmam._display import brief
from torchmam._errors import ConvergenceError
from torchmam.plots._canvas import variable_names


def states(job: Job) -> Report:
    job.line.show("searching for fixed points")
    settings = job.settings
    try:
        found = stable_states(
            job.model, settings.guesses, device=job.device, max_seconds=settings.max_seconds
        )
    except ConvergenceError as error:
        return Report(failure=str(error))
    job.board.scalars({"states/stable": len(found), "states/saddles": len(found.saddles)}, 0)
    points: list[tuple[dict[str, Any], Tensor]] = [
        ({"state": name, "kind": "absorbing" if name in found.absorbing else "stable"}, state)
        for name, state in found.items()
    ]
    for facts, _ in points:
        facts["kind"] = "family" if facts["state"] in found.families else facts["kind"]
    points += [
        ({"state": name, "kind": "cycle", "period": c.period}, c.path[0]) for name, c in found.cycles.items()
    ]
    saddles = list(zip(found.saddles, found.unstable_directions, found.connections, strict=True))
    for number, (state, count, sides) in enumerate(saddles, 1):
        facts = {"kind": "saddle", "unstable_directions": count, "joins": " ".join(sides)}
        points.append(({"state": f"saddle{number}"} | facts, state))
    names = column_names(job, len(points[0][1]), {"state", "kind", "period", "unstable_directions", "joins"})
    rows = [facts | dict(zip(names, state.tolist(), strict=True)) for facts, state in points]
    shown = [facts | {"values": brief(state)} for facts, state in points]
    text = [table(rows if len(names) <= 6 else shown)]
    if len(names) > 6 and job.model._grid is None:  # many species read better with a line each
        columns = {facts["state"]: state for facts, state in points[:8]}
        lines = [
            {"variable": name} | {key: v[i] for key, v in columns.items()} for i, name in enumerate(names)
        ]
        text = [table([facts for facts, _ in points]), table(lines)]
    listed = [{"state": state, "unstable_directions": n, "joins": sides} for state, n, sides in saddles]
    return Report(
        states=found.attractors,
        outcome=found,
        summary={"variables": names, "saddles": listed, "absorbing": found.absorbing},
        tables={"states": rows},
        text=text,
        failure=found.message,
        figures={"states": lambda: plots.stable_states(job.model, found)},
    )


def state_network(job: Job, noise: Any = None) -> Report:
    noise = None if noise is None else as_number(noise, "task.noise", above=0)
    with job.journal():
        found = connect(job.model, **job.options, callback=SampleMonitor(job))
    results = dict(zip(found.pairs, found.results, strict=True))
    report = path_report(job, found.states, results, found.stable_phases if found.converged else ())
    report.outcome, names = found, list(found.states)
    if not found.converged and out_of_time():  # jumps that are missing may leave the states unconnected
        return report
    columns = {"potential": found.potential}
    report.summary |= {"actions": found.action, "potential": found.potential}
    if noise is not None:
        weights, times = found.log_weights(noise), found.log_passage_times(noise)
        report.summary |= {"noise": noise, "log_weights": weights, "log_passage_times": times}
        columns["log_weight"] = weights
        columns |= {f"log_time_to_{name}": column for name, column in zip(names, times.T, strict=True)}
    rows = [
        {"state": name} | {key: v[i].item() for key, v in columns.items()} for i, name in enumerate(names)
    ]
    report.tables["state_network"] = rows
    report.text.insert(2, table(rows))
    report.figures["state_network"] = lambda: plots.state_network(found)
    return report


def column_names(job: Job, size: int, taken: set[str]) -> list[str]:
    """The variables as plain column names that clash with none of `taken`."""
    names = [name.replace("ρ", "rho").replace("φ", "phi") for name in variable_names(job.model, size)]
    return [f"variable_{name}" if name in taken else name for name in names]
