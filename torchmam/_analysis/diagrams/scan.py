"""Both actions over a grid of parameters.

A sparse lattice of anchors is solved from the solver's own starts, and every other point from the paths of
the nearest anchor. A warm start stays on its branch even after another has become lower, so neighbours are
then compared: where the change of action does not fit the slopes, or the nucleus changes its kind, both are
solved again from each other's paths and the solver's own. Each improvement spreads to its neighbours.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from torchmam._analysis.diagrams.family import Family, as_axis, stride_for
from torchmam._analysis.diagrams.point import GridPoint, Request
from torchmam._analysis.diagrams.results import SampleCallback
from torchmam._analysis.states import state_of
from torchmam._deadline import OutOfTime
from torchmam._errors import InputError

Index = tuple[int, ...]

_MOST_POINTS = 10**6
_KEPT_NUMBERS = 2**24  # in the paths kept for warm starts; with their momenta and meshes, about 400 MB


def as_axes(parameters: Any) -> dict[str, np.ndarray]:
    if not isinstance(parameters, Mapping) or len(parameters) not in (1, 2):
        raise InputError('a scan takes the values of one or two parameters, such as {"gamma": [2, 4, 8]}')
    axes = {name: as_axis(values, name) for name, values in parameters.items()}
    if (count := np.prod([float(len(axis)) for axis in axes.values()])) > _MOST_POINTS:
        raise InputError(f"the grid has {count:.0f} points, and a scan takes at most {_MOST_POINTS}")
    return axes


class Scanner:
    """The points of a grid, indexed along sorted axes, and the order in which they are solved."""

    def __init__(self, family: Family, axes: Sequence[np.ndarray], callback: SampleCallback | None) -> None:
        self.family, self._callback = family, callback
        self.shape = tuple(len(axis) for axis in axes)
        self._strides = [stride_for(count) for count in self.shape]
        values = itertools.product(*(np.sort(axis).tolist() for axis in axes))
        self.points = dict(zip(np.ndindex(self.shape), map(family.point, values), strict=True))
        self._reported: set[GridPoint] = set()
        self._kept: dict[GridPoint, int] = {}
        self._most_solves = 2**20  # in the next batch

    def run(self, warm_start: bool, resume: Callable[[], Callable[[], None]], *, timed: bool) -> None:
        """Find the states, call `resume`, and solve what that left, calling its result after each batch.

        A `timed` scan begins with small batches, since one that is cut off is lost.
        """
        self._most_solves, located = 2 if timed else self._most_solves, False
        try:
            self._locate()
            self._save, located = resume(), True
            self._solve_all(warm_start)
        except OutOfTime:
            for index, point in self.points.items():
                point.unsolved = not (located and self._is_sure(index))

    def is_solved(self, point: GridPoint) -> bool:
        legs = [leg for leg in point.legs.values() if leg.failure or leg.law or not self.family.rates]
        return len(legs) == len(point.ways)

    def _is_sure(self, index: Index) -> bool:
        """Until all neighbours have been compared, a warm start may be on a branch that is too high."""
        point = self.points[index]
        doubted = (self._second_opinion(index, way) for way in point.ways)
        return self.is_solved(point) and point.explored and not any(doubted)

    def _solve_all(self, warm_start: bool) -> None:
        self._report([point for point in self.points.values() if self.is_solved(point)])
        while pending := {index for index, p in self.points.items() if p.ways and not p.legs}:
            anchors = sorted(i for i in pending if not warm_start or self._is_anchor(i, pending))
            self._solve(
                [Request(self.points[index], way) for index in anchors for way in self.points[index].ways]
            )
            rest = [(index, self._anchors_near(index)) for index in sorted(pending.difference(anchors))]
            self._solve([job for index, near in rest if near for job in self._warm_jobs(index, near)])
        doubted = {(index, way) for index, point in self.points.items() for way in point.legs}
        places = {point: index for index, point in self.points.items()}
        while jobs := [job for index, way in sorted(doubted) if (job := self._second_opinion(index, way))]:
            doubted = {
                (i, job.way) for job in self._solve(jobs) for i in neighbours(places[job.point], self.shape)
            }

    def _locate(self) -> None:
        """Follow the states across the grid, then back into any point with fewer than its neighbour."""
        errors = []
        for index, point in self.points.items():
            near = max(self._around(index), key=_count, default=None)
            afresh = all(i % stride == 0 for i, stride in zip(index, self._strides, strict=True))
            try:
                self.family.locate(point, near, afresh=afresh)
            except InputError as error:
                point.trouble = str(error)
                errors.append(error)
        if len(errors) == len(self.points):
            raise errors[0]
        for index, point in reversed(self.points.items()):
            later = (self.points[i] for i in neighbours(index, self.shape) if i > index)
            if _count(near := max(later, key=_count, default=point)) > _count(point):
                with suppress(InputError):  # its neighbour's states may do where a search did not
                    point.trouble = "" if self.family.locate(point, near).ways else point.trouble

    def _is_anchor(self, index: Index, pending: set[Index]) -> bool:
        """Along every axis, it is on the lattice or at an edge of what is left to solve."""
        return all(
            index[axis] % stride == 0 or any(_moved(index, axis, step) not in pending for step in (-1, 1))
            for axis, stride in enumerate(self._strides)
        )

    def _anchors_near(self, index: Index) -> list[GridPoint]:
        """The points within a stride that still hold their paths, nearest first."""
        box = itertools.product(*(range(i - s + 1, i + s) for i, s in zip(index, self._strides, strict=True)))
        near = [other for other in box if self.points.get(other) in self._kept]
        near.sort(key=lambda other: sum((a - b) ** 2 for a, b in zip(index, other, strict=True)))
        return [self.points[other] for other in near]

    def _warm_jobs(self, index: Index, near: list[GridPoint]) -> list[Request]:
        return [
            Request(self.points[index], way, [p for p in near if p.legs[way].branches][:1], explore=False)
            for way in self.points[index].ways
        ]

    def _second_opinion(self, index: Index, way: int) -> Request | None:
        """The solve that a leg needs, if it failed or does not continue those of its neighbours."""
        point = self.points[index]
        if way not in point.legs:
            return None
        leg, tolerance = point.legs[way], self.family.tolerance
        others = [p for p in self._around(index) if way in p.legs and not p.legs[way].failure]
        others = [p for p in others if leg.failure or not _continues(point, p, way, tolerance)]
        if leg.explored:
            seeds = [p for p in others if p.legs[way].branches]
            return Request(point, way, seeds, explore=False) if seeds else None
        return Request(point, way, others) if others or leg.failure else None

    def _solve(self, jobs: list[Request]) -> list[Request]:
        improved = []
        size = self._batch_size(jobs[0].point) if jobs else 1
        while batch := jobs[: min(size, self._most_solves)]:
            jobs, self._most_solves = jobs[len(batch) :], self._most_solves + len(batch)
            try:
                improved += self.family.solve(batch)
            finally:
                self._save()
            points = list(dict.fromkeys(job.point for job in batch))
            self._keep(points)
            self._report(points)
        return improved

    def _batch_size(self, point: GridPoint) -> int:
        """An even number of solves. On a CPU a batch saves only overhead, so large problems gain nothing."""
        variables = len(state_of(point.states[0]))
        return 2 * min(128, max(1, (2**18 if self.family.device.type == "cuda" else 2**12) // variables**2))

    def _keep(self, points: list[GridPoint]) -> None:
        """Hold on to paths for warm starts, within bounds: those of the anchors go last."""
        for point in points:
            for leg in point.legs.values():
                leg.result = None
            self._kept[point] = sum(b.guess.path.numel() for leg in point.legs.values() for b in leg.branches)
        if (excess := sum(self._kept.values()) - _KEPT_NUMBERS) <= 0:
            return
        for point in sorted(self._kept, key=lambda point: point.explored):
            if excess <= 0:
                break
            excess -= self._kept.pop(point)
            for leg in point.legs.values():
                leg.branches = []

    def _around(self, index: Index) -> list[GridPoint]:
        return [self.points[other] for other in neighbours(index, self.shape)]

    def _report(self, points: list[GridPoint]) -> None:
        if self._callback is None:
            return
        for point in points:
            self._reported.add(point)
            self._callback(point.sample(self.family.names, len(self._reported), len(self.points)))


def _continues(a: GridPoint, b: GridPoint, way: int, tolerance: float) -> bool:
    """Whether two neighbours look like one smooth branch, on which the trapezoid rule is nearly exact."""
    first, second, step = a.legs[way], b.legs[way], b.values - a.values
    if first.unstable != second.unstable:
        return False
    rises = float(first.slopes @ step), float(second.slopes @ step)
    defect = abs(second.action - first.action - 0.5 * sum(rises))
    return not defect > 0.25 * abs(rises[1] - rises[0]) + 1e-3 * abs(rises[0]) + 4 * tolerance * first.action


def neighbours(index: Index, shape: Sequence[int]) -> Iterator[Index]:
    for axis, step in itertools.product(range(len(index)), (-1, 1)):
        if 0 <= index[axis] + step < shape[axis]:
            yield _moved(index, axis, step)


def _moved(index: Index, axis: int, step: int) -> Index:
    return (*index[:axis], index[axis] + step, *index[axis + 1 :])


def _count(point: GridPoint) -> int:
    return len(point.states)
