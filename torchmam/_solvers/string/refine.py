"""Following the legs of orbits ever more finely, until their actions settle."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._solvers.result import Result
from torchmam._solvers.string.orbit import Exit, Leg, chain, descend, same
from torchmam._solvers.string.report import Pair, along

_FLOW_TOLERANCES = (4e-4, 5e-5, 6e-6, 8e-7, 1e-7, 1e-8, 1e-9)  # each cuts the action's error about fourfold
_FLOOR = 3e-7  # the relative error from the straight pieces that join a trajectory to its fixed points


@dataclasses.dataclass
class Orbit:
    member: int
    legs: list[Leg]
    results: Pair

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results)

    @property
    def rank(self) -> tuple[bool, float]:
        total = sum(result.action.item() for result in self.results)
        return not self.converged, math.inf if math.isnan(total) else total


def connect(chart: Chart, candidates: Sequence[list[Exit]], ends: Tensor, scale: Tensor) -> list[Orbit]:
    """The distinct orbits that these sets of exits make, coarsely followed.

    A generic string slides off a saddle with several unstable directions, so such an orbit is a last resort.
    """
    distinct: list[list[Exit]] = []
    for exits in candidates:
        if exits and not any(_alike(exits, other, scale) for other in distinct):
            distinct.append(exits)
    simple = [exits for exits in distinct if _is_simple(exits, ends, scale)]
    orbits = _connect(chart, simple, ends, scale)
    joined = {orbit.member for orbit in orbits}
    rest = [e for e in distinct if e[0].saddle.member not in joined and not _is_simple(e, ends, scale)]
    return orbits + _connect(chart, rest, ends, scale)


def refine(
    chart: Chart, orbits: Sequence[Orbit], ends: Tensor, tolerance: float, report: Callable[[], None]
) -> None:
    for flow_tolerance in _FLOW_TOLERANCES[1:]:
        live = [orbit for orbit in orbits if not orbit.converged]
        if not live:
            break
        curves = iter(descend(chart, [leg.exit for o in live for leg in o.legs], ends, flow_tolerance))
        for orbit in live:
            own = [next(curves) for _ in orbit.legs]
            if all(
                same(c[-1], leg.foot, leg.exit.saddle.scale) for c, leg in zip(own, orbit.legs, strict=True)
            ):
                forward, backward = along(chart.select([orbit.member]), orbit.legs, own)
                orbit.results = (
                    _judged(forward, orbit.results[0], tolerance),
                    _judged(backward, orbit.results[1], tolerance),
                )
        report()


def _connect(chart: Chart, candidates: Sequence[list[Exit]], ends: Tensor, scale: Tensor) -> list[Orbit]:
    if not candidates:
        return []
    curves = iter(descend(chart, [way for exits in candidates for way in exits], ends, _FLOW_TOLERANCES[0]))
    orbits = []
    for exits in candidates:
        member = exits[0].saddle.member
        legs, used = chain(exits, [next(curves) for _ in exits], ends[member], scale[member])
        if legs:
            forward, backward = (
                dataclasses.replace(result, message="lost the orbit on following it more finely")
                for result in along(chart.select([member]), legs, used)
            )
            orbits.append(Orbit(member, legs, (forward, backward)))
    return orbits


def _alike(exits: Sequence[Exit], others: Sequence[Exit], scale: Tensor) -> bool:
    member = exits[0].saddle.member
    if len(exits) != len(others) or member != others[0].saddle.member:
        return False
    return all(
        same(a.saddle.point, b.saddle.point, scale[member]) for a, b in zip(exits, others, strict=True)
    )


def _is_simple(exits: Sequence[Exit], ends: Tensor, scale: Tensor) -> bool:
    member = exits[0].saddle.member
    return all(
        saddle.unstable == 1 or any(same(saddle.point, end, scale[member]) for end in ends[member])
        for saddle, _ in exits
    )


def _judged(result: Result, coarser: Result, tolerance: float) -> Result:
    action, before = result.action.item(), coarser.action.item()
    error = abs(action - before) + _FLOOR * abs(action)
    if action == before == math.inf:
        error, message = 0.0, "impossible: the noise cannot push the system back along the orbit"
    elif not math.isfinite(action):
        error, message = math.inf, "found no momentum on part of the orbit; check that H is finite there"
    elif error <= tolerance * abs(action):
        message = "converged"
    else:
        message = f"stopped with an error of {error:.1e} in an action of {action:.6g}; loosen tolerance"
    converged = math.isfinite(error) and error <= tolerance * abs(action)
    return dataclasses.replace(result, error_estimate=error, converged=converged, message=message)
