"""The points of a scan or a line as arrays, and back: for results, merges and resuming."""

from __future__ import annotations

import itertools
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.attractors import separation, wraps_of
from torchmam._analysis.diagrams.point import WAY_NAMES, WAYS, BestPath, GridPoint, Law
from torchmam._analysis.diagrams.results import Scan, TransitionLine
from torchmam._analysis.diagrams.scan import Index, Scanner, neighbours
from torchmam._analysis.states import Attractor, state_of
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam.models._base import Model

_NAMES = ("low", "high")
_LINE = ("critical", "error_estimate", "slope", "action", "status", "below", "message")
_FINITE_SIZE = ("coexistence", "coexistence_error", "warnings")
_TEXTS = ("status", "below", "message", "warnings")
_LAW = ("prefactor", "power", "prefactor_error")


class Cell(NamedTuple):
    """What a `Scan` shows of one point, whether a scan solved it or a run of its own."""

    status: str
    message: str = ""
    states: tuple[Attractor, ...] = ()  # a lone one, or low and high
    legs: tuple[BestPath, ...] = (BestPath(), BestPath())
    phase: str = ""  # of a lone state, if it is known already


def as_scan(scanner: Scanner, axes: Mapping[str, np.ndarray], seconds: float) -> Scan:
    family, cells = scanner.family, {}
    for index, point in scanner.points.items():
        states = point.ends if len(point.states) > 2 else point.states
        legs = tuple(point.legs.get(way, BestPath()) for way in WAYS)
        cells[index] = Cell(point.status, point.message, states, legs)
    wraps = next((wraps_of(p.model, p.states[0]) for p in scanner.points.values() if p.states), None)
    fixed = {name: value for name, value in scalar_parameters(family.model).items() if name not in axes}
    facts = {"fixed": fixed, "seconds": seconds, "duration": family.duration}
    event = (
        ""
        if family.event is None
        else repr(family.event)[len("Event(") : -1].replace("<lambda>", "observable")
    )
    return tabulated(axes, cells, wraps, family.device, rates=bool(family.rates), event=event, **facts)


def scalar_parameters(model: Model) -> dict[str, float]:
    values = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in model.parameters.items()}
    return {name: value.item() for name, value in values.items() if value.numel() == 1}


def tabulated(
    axes: Mapping[str, Any],
    grid: Mapping[Index, Cell],
    wraps: Tensor | None,
    device: torch.device,
    *,
    rates: bool,
    **facts: Any,
) -> Scan:
    """The `grid` is indexed along sorted axes, and the result has each in the order given."""
    ranks = [np.argsort(np.argsort(axis)).tolist() for axis in axes.values()]
    order, shape = list(itertools.product(*ranks)), (*map(len, ranks), 2)
    phases = {} if facts["event"] else _phases(grid, shape[:-1], wraps, free=facts["duration"] is None)
    cells, blank = [grid[index] for index in order], _blank(grid.values(), device)
    legs = [BestPath() if leg.failure else leg for cell in cells for leg in cell.legs]
    states = [state for index in order for state in _ends(grid[index], phases.get(index, ""), blank)]
    periods = blank.new_tensor([math.nan if isinstance(s, Tensor) else s.period for s in states])
    return Scan(
        parameters={name: blank.new_tensor(axis) for name, axis in axes.items()},
        action=blank.new_tensor([leg.action for leg in legs]).reshape(shape),
        error_estimate=blank.new_tensor([leg.error for leg in legs]).reshape(shape),
        states=torch.stack([state_of(state) for state in states]).unflatten(0, shape),
        period=None if periods.isnan().all() else periods.reshape(shape),
        saddle=_saddles(legs, blank).unflatten(0, shape),
        unstable_directions=blank.new_tensor([leg.unstable for leg in legs]).long().reshape(shape),
        status=tuple(cell.status for cell in cells),
        phase=tuple(phases.get(index, "") for index in order),
        message=tuple(cell.message for cell in cells),
        **facts,
        **(_laws(legs, shape, blank) if rates else {}),
    )


def cells_of(scan: Scan) -> Iterator[Cell]:
    """The inverse of `tabulated`, in row-major order. Of a cycle, only one state and the period are left."""
    for row, index in enumerate(np.ndindex(scan.shape)):
        states: list[Attractor] = []
        legs, doubts = [], scan.warnings[row] if scan.warnings else ""
        for way, doubt in zip(WAYS, re.split(r"(?:^|; )down: ", doubts + "; down: "), strict=False):
            at = (*index, way)
            state, period = scan.states[at], math.nan if scan.period is None else scan.period[at].item()
            if period > 0:
                states.append(
                    LimitCycle(period=period, path=state[None], time=0 * state[:1], multipliers=state[:0])
                )
            elif len(state) and state.isfinite().all():
                states.append(state)
            legs.append(BestPath(scan.action[at].item(), scan.error_estimate[at].item()))
            legs[way].saddle, legs[way].unstable = scan.saddle[at], int(scan.unstable_directions[at])
            if scan.noise_range is not None:
                law = [getattr(scan, name)[at].item() for name in _LAW] + scan.noise_range[at].tolist()
                legs[way].law = Law._make([*law, doubt.removeprefix("up: ")])
        yield Cell(scan.status[row], scan.message[row], tuple(states), tuple(legs), scan.phase[row])


def as_line(
    crossings: Mapping[float, Mapping[str, Any]], device: torch.device, **facts: Any
) -> TransitionLine:
    """From what is known at each value, by the names of the fields."""
    values = torch.tensor(list(crossings), dtype=torch.float64, device=device)
    for name in _LINE + _FINITE_SIZE * (facts["noise"] is not None):
        column = [known.get(name, "" if name in _TEXTS else math.nan) for known in crossings.values()]
        facts[name] = (
            tuple(column)
            if name in _TEXTS
            else values.new_tensor([math.nan if x is None else float(x) for x in column])
        )
    return TransitionLine(values=values, **facts)


def crossings_of(line: TransitionLine) -> dict[float, dict[str, Any]]:
    """The inverse of `as_line`."""
    names = _LINE + _FINITE_SIZE * (line.noise is not None)
    return {
        x: {name: getattr(line, name)[row] for name in names} for row, x in enumerate(line.values.tolist())
    }


def stable_phase(up: float, down: float, error: float) -> str:
    """The one that is harder to leave: "low", "high", "both", or "" if neither can be left."""
    if math.isnan(up - down):
        return ""
    return "both" if abs(up - down) <= error + 1e-12 * min(up, down) else _NAMES[up < down]


def _laws(legs: Sequence[BestPath], shape: tuple[int, ...], blank: Tensor) -> dict[str, Any]:
    laws = [leg.law or Law() for leg in legs]
    numbers = blank.new_tensor([law[:-1] for law in laws]).unflatten(0, shape)
    both = zip(laws[::2], laws[1::2], strict=True)
    return dict(zip(_LAW, numbers.unbind(-1), strict=False)) | {
        "noise_range": numbers[..., -2:],
        "warnings": tuple(
            "; ".join(f"{way}: {law.doubt}" for way, law in zip(WAY_NAMES, pair, strict=True) if law.doubt)
            for pair in both
        ),
    }


def finished(scanner: Scanner) -> dict[str, Any]:
    """The points that need no more solving. One that failed is left out, so that it is tried again."""
    points = list(scanner.points.values())
    done = {row: p for row, p in enumerate(points) if p.legs and scanner.is_solved(p) and not p.failure}
    legs = [point.legs[way] for point in done.values() for way in point.ways]
    blank = _blank(points, scanner.family.device)
    numbers = [[leg.action, leg.error, leg.unstable, leg.explored, *leg.slopes] for leg in legs]
    return {
        "named_by_continuity": True,
        "rows": blank.new_tensor(list(done), dtype=torch.int64),
        "legs": blank.new_tensor(numbers),
        "saddles": _saddles(legs, blank),
        "laws": blank.new_tensor([leg.law[:-1] for leg in legs if leg.law]),
        "doubts": [leg.law.doubt for leg in legs if leg.law],
    }


def restore(scanner: Scanner, stored: Mapping[str, Any]) -> None:
    """Put back what `finished` gave."""
    points = list(scanner.points.values())
    odd = (not isinstance(s, Tensor) or wraps_of(p.model, s) is not None for p in points for s in p.states)
    if "named_by_continuity" not in stored and any(odd):
        return  # earlier releases could exchange low and high as an angle wrapped, or beside a cycle
    places = [(points[row], way) for row in stored["rows"].tolist() for way in points[row].ways]
    saddles = stored["saddles"].to(scanner.family.device)
    for (point, way), numbers, saddle in zip(places, stored["legs"].tolist(), saddles, strict=True):
        action, error, unstable, explored, *slopes = numbers
        point.legs[way] = BestPath(
            action, error, np.array(slopes), saddle, int(unstable), explored=bool(explored)
        )
    if scanner.family.rates:
        for (point, way), law, doubt in zip(places, stored["laws"].tolist(), stored["doubts"], strict=True):
            point.legs[way].law = Law._make([*law, doubt])


def _blank(points: Iterable[GridPoint | Cell], device: torch.device) -> Tensor:
    size = next((len(state_of(point.states[0])) for point in points if point.states), 0)
    return torch.full((size,), math.nan, dtype=torch.float64, device=device)


def _saddles(legs: Sequence[BestPath], blank: Tensor) -> Tensor:
    return torch.stack(
        [
            blank,
            *(blank if leg.saddle is None or leg.saddle.shape != blank.shape else leg.saddle for leg in legs),
        ]
    )[1:]


def _ends(cell: Cell, phase: str, blank: Tensor) -> tuple[Attractor, ...]:
    states = (*cell.states, blank, blank)[:2]
    return states[::-1] if len(cell.states) == 1 and phase == "high" else states


def _phases(
    grid: Mapping[Index, Cell], shape: Index, wraps: Tensor | None, *, free: bool
) -> dict[Index, str]:
    """The stable phase. A lone state takes the name of the nearer state next door, and passes it on.

    Only actions of a `free` duration tell which of two states is stable.
    """
    phases = {index: cell.phase for index, cell in grid.items() if cell.status == "one state" and cell.phase}
    for index, (status, _, _, (up, down), _) in grid.items():
        if status == "converged" and free:
            phases[index] = stable_phase(up.action, down.action, up.error + down.error)
    queue = deque([*(index for index, cell in grid.items() if len(cell.states) == 2), *phases])
    while queue:
        index = queue.popleft()
        for other in neighbours(index, shape):
            if other not in phases and grid[other].status == "one state" and grid[other].states:
                gaps = [separation(grid[other].states[0], state, wraps) for state in grid[index].states]
                phases[other] = _NAMES[gaps[1] < gaps[0]] if len(gaps) == 2 else phases[index]
                queue.append(other)
    return phases
