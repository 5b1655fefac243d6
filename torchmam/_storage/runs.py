"""A run directory: `result.json` and the `.npz` files that it names."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmam._display import named_states, some
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._problem.result import Result
from torchmam._storage.archive import read_archive, write_archive
from torchmam._storage.files import damaged, read_json, write_json

SUMMARY = "result.json"
_OUTCOME = "outcome.npz"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run:
    """Everything that a run of the command line stored.

    Attributes:
        states: each named state, `(n,)`.
        cycles: each named periodic orbit.
        transitions: a result for each `(start, end)`, by name, low to high first.
        outcome: what the task's library function returned, such as a scan; otherwise `None`.
        summary: the content of `result.json`.
    """

    states: Mapping[str, Tensor] = field(default_factory=dict)
    cycles: Mapping[str, LimitCycle] = field(default_factory=dict)
    transitions: Mapping[tuple[str, str], Result] = field(default_factory=dict)
    outcome: Any = None
    summary: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        actions = [f"{a} -> {b}: {result.action.item():.7g}" for (a, b), result in self.transitions.items()]
        states = named_states({**self.states, **self.cycles})
        return f"Run({states}; actions {some(actions) or None}; outcome {self.outcome})"


def write_run(directory: Path, run: Run) -> list[str]:
    """Returns the files. `result.json` goes last, so where it exists, those that it names match it."""
    (directory / SUMMARY).unlink(missing_ok=True)
    summary = {name: value for name, value in run.summary.items() if name != "format"}
    summary["states"] = run.states
    entries = []
    for (start, end), result in run.transitions.items():
        name = f"{transition_stem(start, end)}.npz"
        write_archive(directory / name, result)
        entries.append({"start": start, "end": end, **_headline(result), "file": name})
    if entries:
        summary["transitions"] = entries
    cycles = [
        {"name": name, "period": cycle.period, "file": f"cycle_{number}.npz"}
        for number, (name, cycle) in enumerate(run.cycles.items(), 1)
    ]
    for entry, cycle in zip(cycles, run.cycles.values(), strict=True):
        write_archive(directory / str(entry["file"]), cycle)
    if cycles:
        summary["cycles"] = cycles
    if run.outcome is not None:
        write_archive(directory / _OUTCOME, run.outcome)
        summary["outcome"] = _OUTCOME
    write_json(directory / SUMMARY, summary)
    return [
        SUMMARY,
        *(str(entry["file"]) for entry in (*entries, *cycles)),
        *[_OUTCOME] * (run.outcome is not None),
    ]


def read_run(path: Path) -> Run:
    """The run that the `result.json` at `path` describes."""
    summary = read_json(path)
    try:
        states = {
            name: torch.tensor(values, dtype=torch.float64, device="cpu")
            for name, values in summary["states"].items()
        }
        files = {
            (entry["start"], entry["end"]): path.with_name(entry["file"])
            for entry in summary.get("transitions", ())
        }
        cycles = {entry["name"]: path.with_name(entry["file"]) for entry in summary.get("cycles", ())}
        outcome = path.with_name(summary["outcome"]) if "outcome" in summary else None
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, repr(error)) from error
    return Run(
        states=states,
        cycles={name: read_archive(file) for name, file in cycles.items()},
        transitions={ends: read_archive(file) for ends, file in files.items()},
        outcome=read_archive(outcome) if outcome else None,
        summary=summary,
    )


def transition_stem(start: str, end: str) -> str:
    """The name, without a suffix, of the files about one transition."""
    return re.sub(r"[^\w+-]", "_", f"{start}_to_{end}")


def _headline(result: Result) -> dict[str, Any]:
    action = result.action.item()
    return {
        "action": action,
        "error_estimate": result.error_estimate,
        "converged": result.converged,
        "seconds": result.seconds,
        "impossible": result.converged and math.isinf(action),
        "message": result.message,
        "warnings": list(result.warnings),
    }
