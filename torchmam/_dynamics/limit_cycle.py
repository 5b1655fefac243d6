"""A periodic orbit as users see and store it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmam._dynamics.cycles import Cycle, polish_cycle
from torchmam._dynamics.graph import FlowGraph
from torchmam._dynamics.recurrence import recorded
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._numerics.curves import fractions, wrapped

_SIDES = (256, 16384)  # of the path, at the least and at the most
_LONGEST = 0.02  # side, of the extent of each variable
_OWN = 1e-5  # spans: a path as near as this to a known cycle is that one
_MOVED = 0.3  # spans, that a cycle of other parameter values may be from this model's


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LimitCycle:
    """A periodic orbit of the noiseless flow. As an end of a path, its phase is free.

    Attributes:
        period: for a forced model, a whole multiple of the forcing's.
        path: `(M + 1, n)`, one turn at equal steps of time. It closes, up to whole turns of angles.
        time: `(M + 1,)`, from 0 to `period`. For a forced model it is the forcing's own.
        multipliers: Floquet's, complex, by falling modulus. Without forcing one of them is 1, that of a shift
            in phase. Conserved totals and the radii of spheres have none.
        error_estimate: of a point of `path`, relative to the orbit's extent.
    """

    period: float
    path: Tensor
    time: Tensor
    multipliers: Tensor
    error_estimate: float = 0.0

    @property
    def stable(self) -> bool:
        return bool(self.multipliers.abs().max() <= 1)

    def __repr__(self) -> str:
        moduli = ", ".join(f"{value:.4g}" for value in self.multipliers.abs()[:4].tolist())
        return (
            f"LimitCycle(period={self.period:.9g}, |multipliers|=[{moduli}"
            f"{', ...' * (len(self.multipliers) > 4)}], path={tuple(self.path.shape)})"
        )


def as_limit_cycle(system: System, cycle: Cycle) -> LimitCycle:
    first, sides = cycle.times.new_zeros(()), _SIDES[0]
    if system.clocked:
        first = -cycle.state[-1]
    span = Scales(system, cycle.outline[None]).span[0]
    while True:
        time = cycle.period * fractions(sides + 1, first)
        path = cycle.at(first + time)
        if sides == _SIDES[1] or (path.diff(dim=0) / span).abs().max() < _LONGEST:
            break
        sides *= 2
    path = path - path[0] + wrapped(path[0], system.wraps) if system.wraps is not None else path
    multipliers = cycle.multipliers
    for radial in system.model._radial_rates():
        index = int((multipliers - torch.exp(-radial * cycle.times[-1])).abs().argmin())
        multipliers = torch.cat([multipliers[:index], multipliers[index + 1 :]])
    if not system.clocked:
        multipliers = torch.cat([multipliers.new_ones(1), multipliers])
    return LimitCycle(
        period=cycle.period,
        path=path[:, :-1] if system.clocked else path,
        time=time,
        multipliers=multipliers[multipliers.abs().argsort(descending=True, stable=True)],
        error_estimate=cycle.error,
    )


def as_cycles(
    system: System, graph: FlowGraph, ends: tuple[LimitCycle | None, LimitCycle | None]
) -> tuple[Cycle | None, Cycle | None]:
    """The graph's vertices for the start and the end."""
    first, last = ends
    return _vertex(system, graph, first, "start") if first else None, _vertex(
        system, graph, last, "end"
    ) if last else None


def _vertex(system: System, graph: FlowGraph, given: LimitCycle, name: str) -> Cycle:
    """The orbit may have been stored, or found at other parameter values."""
    path, time = given.path.to(graph.probes), given.time.to(graph.probes)
    path = torch.cat([path, time.unsqueeze(-1)], -1) if system.clocked else path
    scales = Scales(system, path[None])
    for known in graph.cycles:
        if known.stable == given.stable and known.distance(path[0], scales) < _OWN:
            return known
    cycle = polish_cycle(system, path, time)
    moved = math.inf if cycle is None else cycle.gaps(path[::16], scales).amin(-1).max().item()
    if cycle is None or cycle.stable != given.stable or moved > _MOVED:
        raise InputError(f"{name} is no cycle of this model at these parameters; find it with limit_cycle")
    return recorded(system, graph, cycle)
