"""The points of a scan as arrays: for its result, and for resuming it."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.point import WAYS, Law, Leg, Point
from torchmam._analysis.diagrams.results import Scan
from torchmam._analysis.diagrams.scan import Index, Scanner

_NAMES = ("low", "high")


def as_scan(scanner: Scanner, axes: Mapping[str, np.ndarray], seconds: float) -> Scan:
    """The result, with each axis in the order that the user gave."""
    family, phases = scanner.family, _phases(scanner)
    ranks = [np.argsort(np.argsort(axis)).tolist() for axis in axes.values()]
    order = [tuple(r[i] for r, i in zip(ranks, index, strict=True)) for index in np.ndindex(scanner.shape)]
    points, blank = [scanner.points[index] for index in order], _blank(scanner)
    legs = [point.legs.get(way, Leg()) for point in points for way in WAYS]
    legs = [Leg() if leg.failure else leg for leg in legs]
    states = [state for i in order for state in _ends(scanner.points[i], phases.get(i, ""), blank)]
    shape = (*scanner.shape, 2)
    return Scan(
        parameters={name: blank.new_tensor(axis) for name, axis in axes.items()},
        fixed={
            name: float(value.detach() if isinstance(value, Tensor) else value)
            for name, value in family.model.parameters.items()
            if name not in axes and (not isinstance(value, Tensor) or value.numel() == 1)
        },
        action=blank.new_tensor([leg.action for leg in legs]).reshape(shape),
        error_estimate=blank.new_tensor([leg.error for leg in legs]).reshape(shape),
        states=torch.stack(states).unflatten(0, shape),
        saddle=_saddles(legs, blank).unflatten(0, shape),
        unstable_directions=blank.new_tensor([leg.unstable for leg in legs], dtype=torch.int64).reshape(
            shape
        ),
        status=tuple(point.status for point in points),
        phase=tuple(phases.get(index, "") for index in order),
        message=tuple(point.failure for point in points),
        seconds=seconds,
        **(_laws(legs, shape, blank) if family.rates else {}),
    )


def _laws(legs: Sequence[Leg], shape: tuple[int, ...], blank: Tensor) -> dict[str, Any]:
    laws = [leg.law or Law() for leg in legs]
    numbers = blank.new_tensor([law[:-1] for law in laws]).unflatten(0, shape)
    both = zip(laws[::2], laws[1::2], strict=True)
    return dict(zip(("prefactor", "power", "prefactor_error"), numbers.unbind(-1), strict=False)) | {
        "noise_range": numbers[..., -2:],
        "warnings": tuple(
            "; ".join(
                f"{way}: {law.doubt}" for way, law in zip(("up", "down"), pair, strict=True) if law.doubt
            )
            for pair in both
        ),
    }


def finished(scanner: Scanner) -> dict[str, Any]:
    """The points that need no more solving. One that failed is left out, so that it is tried again."""
    done = {row: p for row, p in enumerate(scanner.points.values()) if len(p.legs) == 2 and not p.failure}
    legs, blank = [point.legs[way] for point in done.values() for way in WAYS], _blank(scanner)
    numbers = [[leg.action, leg.error, leg.unstable, leg.explored, *leg.slopes] for leg in legs]
    return {
        "rows": blank.new_tensor(list(done), dtype=torch.int64),
        "legs": blank.new_tensor(numbers),
        "saddles": _saddles(legs, blank),
        "laws": blank.new_tensor([leg.law[:-1] for leg in legs if leg.law]),
        "doubts": [leg.law.doubt for leg in legs if leg.law],
    }


def restore(scanner: Scanner, stored: Mapping[str, Any]) -> None:
    """Put back what `finished` gave."""
    points = list(scanner.points.values())
    places = [(points[row], way) for row in stored["rows"].tolist() for way in WAYS]
    saddles = stored["saddles"].to(scanner.family.device)
    for (point, way), numbers, saddle in zip(places, stored["legs"].tolist(), saddles, strict=True):
        action, error, unstable, explored, *slopes = numbers
        point.legs[way] = Leg(action, error, np.array(slopes), saddle, int(unstable), explored=bool(explored))
    if scanner.family.rates:
        for (point, way), law, doubt in zip(places, stored["laws"].tolist(), stored["doubts"], strict=True):
            point.legs[way].law = Law._make([*law, doubt])


def _blank(scanner: Scanner) -> Tensor:
    size = max((len(p.states[0]) for p in scanner.points.values() if p.states), default=0)
    return torch.full((size,), math.nan, dtype=torch.float64, device=scanner.family.device)


def _saddles(legs: Sequence[Leg], blank: Tensor) -> Tensor:
    return torch.stack([blank, *(blank if leg.saddle is None else leg.saddle for leg in legs)])[1:]


def _ends(point: Point, phase: str, blank: Tensor) -> tuple[Tensor, Tensor]:
    if point.bistable:
        return point.states[0], point.states[-1]
    lone = point.states[0] if point.states else blank
    return (blank, lone) if phase == "high" else (lone, blank)


def _phases(scanner: Scanner) -> dict[Index, str]:
    """The stable phase. A lone state takes the name of the nearer state next door, and passes it on."""
    points = scanner.points
    phases = {index: _stable_phase(point) for index, point in points.items() if point.status == "converged"}
    queue = deque(index for index, point in points.items() if point.bistable)
    while queue:
        index = queue.popleft()
        for other in scanner.neighbours(index):
            if other not in phases and points[other].status == "one state":
                bistable = points[index].bistable
                phases[other] = _nearer(points[other].states[0], points[index]) if bistable else phases[index]
                queue.append(other)
    return phases


def _stable_phase(point: Point) -> str:
    if math.isnan(point.gap):  # neither state can be left
        return ""
    rounding = 1e-12 * min(point.actions)
    return "both" if abs(point.gap) <= point.gap_error + rounding else _NAMES[point.gap < 0]


def _nearer(state: Tensor, point: Point) -> str:
    return _NAMES[bool((state - point.states[-1]).norm() < (state - point.states[0]).norm())]
