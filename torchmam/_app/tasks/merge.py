"""One diagram from many runs. Every run is cut into points, which go on the grid of whatever varies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchmam._analysis.diagrams.results import Scan, TransitionLine
from torchmam._app.job import Job, Report
from torchmam._app.settings import required, user_path
from torchmam._app.tasks.diagrams import line_report, scan_report
from torchmam._app.tasks.paths import stable_of
from torchmam._errors import InputError
from torchmam._storage.runs import SUMMARY, Run
from torchmam._storage.store import load

_FAMILIES = {"transitions": "scan", "sensitivities": "scan", "string": "string", "scan": "scan"}
_FAMILIES |= {"boundary": "line", "line": "line"}
_HOLE = {"status": "failed", "message": "no finished run covers this point"}
_SCAN_ARRAYS = ("action", "error_estimate", "states", "saddle", "unstable_directions")
_LAW_ARRAYS = ("prefactor", "power", "prefactor_error", "noise_range")
_FINITE_SIZE = ("coexistence", "coexistence_error")
_LINE_NUMBERS = ("critical", "error_estimate", "slope", "action")


class _Point(NamedTuple):
    place: dict[str, Any]  # every parameter and setting of the model
    facts: dict[str, Any]  # by the name of their field in `Scan` or `TransitionLine`


def merge(job: Job, runs: Any = None) -> Report:
    names = required(runs or None, "task.runs", "multirun/DATE/TIME")
    folders = [one for name in (names if isinstance(names, list) else [names]) for one in _jobs(name, job)]
    unfinished = [str(folder) for folder in folders if not (folder / SUMMARY).exists()]
    loaded = [load(folder) for folder in folders if (folder / SUMMARY).exists()]
    if not loaded:
        raise InputError(f"no job in {names} has finished")
    job.board.scalars({"merge/runs": len(loaded)}, 0)
    try:
        report = _merged(loaded)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"a run in {names} was not written by the command line ({error!r})") from error
    if unfinished:
        report.failure = f"{len(unfinished)} of {len(folders)} jobs left no result, such as {unfinished[0]}"
    return report


def _jobs(name: Any, job: Job) -> list[Path]:
    folder = user_path(name)
    if not folder.is_dir():
        raise InputError(f"task.runs: {folder} is not a directory")
    found = {mark.parent for pattern in (".hydra", SUMMARY) for mark in folder.rglob(pattern)}
    found = {path for path in found if path.resolve() != job.directory.resolve()}
    if not found:
        raise InputError(f"task.runs: {folder} holds no run")
    return sorted(found)


def _merged(runs: Sequence[Run]) -> Report:
    runs = [run for run in runs if run.summary["task"] != "merge"] or runs
    tasks = sorted({run.summary["task"] for run in runs})
    families = {_FAMILIES.get(task) for task in tasks}
    if len(families) > 1 or None in families:
        raise InputError(
            f"cannot merge runs of task {' and '.join(tasks)}; "
            "give transitions and scans, or boundaries and lines"
        )
    seconds = sum(
        run.summary.get("seconds") or sum(r.seconds for r in run.transitions.values()) for run in runs
    )
    if families == {"line"}:
        sought = {run.summary["settings"]["task"]["parameter"] for run in runs}
        if len(sought) > 1:
            raise InputError(f"the runs seek different critical values: {', '.join(sorted(sought))}")
        return line_report(_as_line([p for run in runs for p in _line_points(run)], sought.pop(), seconds))
    return scan_report(_as_scan([point for run in runs for point in _scan_points(run)], seconds))


def _place(run: Run) -> dict[str, Any]:
    settings = run.summary["settings"]
    model = {key: value for key, value in settings["model"].items() if key != "parameters"}
    for key, value in list(model.items()):
        if isinstance(value, dict):  # a held species or a hopping rate is a parameter already
            entries = model.pop(key).items() if key in ("initial", "fixed", "hopping") else ()
            model |= {f"initial.{name}": number for name, number in entries if key == "initial"}
    if "hopping" in run.summary["parameters"]:
        model.pop("hopping", None)
    return model | {key: settings[key] for key in ("duration", "start", "end")} | run.summary["parameters"]


def _scan_points(run: Run) -> Iterator[_Point]:
    place, found = _place(run), run.outcome
    if isinstance(found, Scan):
        axes = [values.tolist() for values in found.parameters.values()]
        names = _SCAN_ARRAYS + _LAW_ARRAYS * (found.prefactor is not None)
        arrays = {name: getattr(found, name).flatten(0, len(axes) - 1) for name in names}
        texts = ("status", "phase", "message", *["warnings"] * bool(found.warnings))
        columns = arrays | {name: getattr(found, name) for name in texts}
        for row, values in enumerate(itertools.product(*axes)):
            facts = {name: column[row] for name, column in columns.items()}
            yield _Point(place | dict(zip(found.parameters, values, strict=True)), facts)
    elif run.summary.get("no_transition"):
        lone = [torch.stack([state, state * math.nan]) for state in run.states.values()]
        status = {0: "no state", 1: "one state"}.get(len(lone), "failed")
        facts = {"states": lone[0]} if len(lone) == 1 else {"message": run.summary["message"]}
        yield _Point(place, facts | {"status": status})
    else:
        yield _Point(place, _pair_facts(run))


def _pair_facts(run: Run) -> dict[str, Any]:
    pairs = list(run.transitions)
    if len(run.states) > 2 and not run.summary["settings"]["start"]:
        return {"status": "many states", "message": "a scan gives the actions between the outermost states"}
    if len(pairs) != 2 or pairs[0] != pairs[1][::-1]:
        raise InputError("a diagram needs both directions of each transition; run without start= and end=")
    both = list(run.transitions.values())
    action = [r.action.item() if r.converged else math.nan for r in both]
    error = [r.error_estimate if r.converged else math.nan for r in both]
    states = torch.stack([run.states[name] for name in pairs[0]])
    return {
        "action": states.new_tensor(action),
        "error_estimate": states.new_tensor(error),
        "states": states,
        "saddle": torch.stack([states[0] * math.nan if r.saddle is None else r.saddle for r in both]),
        "unstable_directions": torch.tensor([r.unstable_directions or 0 for r in both], device="cpu"),
        "status": "converged" if run.summary["converged"] else "failed",
        "phase": stable_of(action[0], action[1], sum(error)) if both[0].duration is None else "",
        "message": run.summary["message"],
    }


def _line_points(run: Run) -> Iterator[_Point]:
    place, found, task = _place(run), run.outcome, run.summary["settings"]["task"]
    place.pop(task["parameter"])
    noise = getattr(found, "noise", None)
    finite = {name: getattr(found, name) for name in _FINITE_SIZE if noise}
    if isinstance(found, TransitionLine):
        columns = {name: getattr(found, name) for name in (*_LINE_NUMBERS, "status", "below", "message")}
        columns |= finite | (
            {"warnings": found.warnings, "noise": [noise] * len(found.values)} if noise else {}
        )
        for row, value in enumerate(found.values.tolist()):
            yield _Point(
                place | {found.along: value}, {name: column[row] for name, column in columns.items()}
            )
    elif found is not None:
        facts = {"critical": found.value, "error_estimate": found.error_estimate, "below": found.below}
        facts |= finite | ({"warnings": found.warning, "noise": noise} if noise else {})
        yield _Point(
            place, facts | {"action": (found.up.action + found.down.action) / 2, "status": "converged"}
        )
    elif run.summary["task"] == "boundary":
        status = "no crossing" if run.summary.get("no_transition") else "failed"
        yield _Point(place, {"status": status, "message": run.summary["message"]})


def _grid(points: Sequence[_Point], most: int) -> tuple[dict[str, list[float]], list[Mapping[str, Any]]]:
    """The axes, and the facts at each of their points in row-major order."""
    keys = dict.fromkeys(key for point in points for key in point.place)
    varied = [key for key in keys if any(p.place.get(key) != points[0].place.get(key) for p in points)]
    for key in varied:
        if not all(type(point.place.get(key)) in (int, float) for point in points):
            raise InputError(f"the runs differ in {key.strip('_')}, which is no number to put on an axis")
    if not 0 < len(varied) <= most:
        raise InputError(
            f"the runs differ in {', '.join(varied) or 'no parameter'}, but this diagram takes "
            f"{'one' if most == 1 else 'one or two'}"
        )
    cells: dict[tuple[float, ...], Mapping[str, Any]] = {}
    for place, facts in points:
        at = tuple(float(place[key]) for key in varied)
        if at not in cells or cells[at]["status"] == "failed":
            cells[at] = facts
    axes = {key: sorted({at[index] for at in cells}) for index, key in enumerate(varied)}
    return axes, [cells.get(at, _HOLE) for at in itertools.product(*axes.values())]


def _as_scan(points: Sequence[_Point], seconds: float) -> Scan:
    axes, cells = _grid(points, 2)
    shape = [len(values) for values in axes.values()]
    widths = {cell["states"].shape[-1] for cell in cells if "states" in cell}
    width = widths.pop() if len(widths) == 1 else 0  # states of different sizes make no array
    cells = _with_lone_phases(cells, shape) if width else cells
    pair = torch.full((2,), math.nan, dtype=torch.float64, device="cpu")
    blanks = (pair, pair, *[pair[:, None].expand(2, width)] * 2, torch.zeros_like(pair, dtype=torch.int64))
    arrays = {
        name: torch.stack([cell.get(name, blank) if blank.numel() else blank for cell in cells]).unflatten(
            0, shape
        )
        for name, blank in zip(_SCAN_ARRAYS, blanks, strict=True)
    }
    rated = any("prefactor" in cell for cell in cells)
    for name, blank in zip(_LAW_ARRAYS * rated, (pair, pair, pair, pair.expand(2, 2)), strict=False):
        arrays[name] = torch.stack([cell.get(name, blank) for cell in cells]).unflatten(0, shape)
    fixed = {key: value for key, value in points[0].place.items() if type(value) is float and key not in axes}
    return Scan(
        parameters={name: pair.new_tensor(values) for name, values in axes.items()},
        fixed=fixed,
        **arrays,
        **_texts(cells, ("status", "phase", "message", *["warnings"] * rated)),
        seconds=seconds,
    )


def _with_lone_phases(cells: list[Mapping[str, Any]], shape: list[int]) -> list[Mapping[str, Any]]:
    """A lone state takes the name of the closer state at the nearest point that has two."""
    places = list(itertools.product(*map(range, shape)))
    pairs = [(at, c["states"]) for at, c in zip(places, cells, strict=True) if c["status"] == "converged"]

    def named(at: tuple[int, ...], cell: Mapping[str, Any]) -> Mapping[str, Any]:
        if cell["status"] != "one state" or cell.get("phase") or not pairs:
            return cell
        nearest = min(pairs, key=lambda pair: math.dist(pair[0], at))[1]
        side = int((nearest - cell["states"][0]).norm(dim=-1).argmin())
        return {**cell, "phase": ("low", "high")[side], "states": cell["states"].roll(side, 0)}

    return list(map(named, places, cells))


def _as_line(points: Sequence[_Point], parameter: str, seconds: float) -> TransitionLine:
    axes, cells = _grid(points, 1)
    ((along, values),) = axes.items()
    axis = torch.tensor(values, dtype=torch.float64, device="cpu")
    noises = {cell["noise"] for cell in cells if "noise" in cell}
    if len(noises) > 1:
        raise InputError("the runs differ in task.noise, but a line has one")
    names = _LINE_NUMBERS + _FINITE_SIZE * len(noises)
    numbers: dict[str, Any] = {
        name: axis.new_tensor([float(c.get(name, math.nan)) for c in cells]) for name in names
    }
    texts = _texts(cells, ("status", "below", "message", *["warnings"] * len(noises)))
    numbers["noise"] = next(iter(noises), None)
    return TransitionLine(parameter=parameter, along=along, values=axis, **numbers, **texts, seconds=seconds)


def _texts(cells: Sequence[Mapping[str, Any]], names: Sequence[str]) -> dict[str, Any]:
    return {name: tuple(cell.get(name, "") for cell in cells) for name in names}
