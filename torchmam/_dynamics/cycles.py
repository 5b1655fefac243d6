"""Periodic orbits, polished by collocation.

Radau's rule is used because it damps stiff modes. Under Gauss's they would show as multipliers near 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._limits import CYCLES
from torchmam._numerics.condensation import CondensedStages
from torchmam._numerics.curves import fractions, interpolate, running_sum, wrapped
from torchmam._numerics.piecewise import collocation, equidistributed, evaluate, times_at

if TYPE_CHECKING:
    from torchmam._dynamics.graph import Descent, Vertex

_STAGES = 5  # of order 9
_ELEMENTS = (16, 1500)  # at first, and at most
_STEPS_EACH = 5  # of the first loop, in one element
_NEWTON_STEPS = 14
_ROUNDS = 6
_TRUST_RADIUS = 0.25  # of the orbit's extent
_SETTLED = 1e-7  # a step, of the extent; the next would be at rounding error
_ROUGHNESS = 1e-5  # the highest coefficient, of the extent. The error is about a twentieth of it
_COLLAPSED = 1e-2  # of the first extent: the orbit is shrinking onto a fixed point
_NEUTRAL = 1e-6  # from 1: a multiplier as near as this belongs to a family of orbits
_OUTLINE = 256  # points


@dataclass(eq=False)
class Cycle:
    """A vertex of the graph. Its phase is a time, which goes on from turn to turn."""

    times: Tensor  # (E + 1,), from 0 to the period
    powers: Tensor  # (E, s + 1, n), as `evaluate` takes them
    logs: Tensor | None  # (n,): where the polynomials are those of a logarithm
    shift: Tensor  # (n,): what one turn adds to angles and to a clock
    wraps: Tensor | None  # as in `System`
    clocked: bool
    multipliers: Tensor  # Floquet's, by falling modulus, without the 1 of the flow's own direction
    error: float  # of a point, relative to the extent
    descents: tuple[Descent, ...] | None = None

    @cached_property
    def period(self) -> float:
        return self.times[-1].item()

    @cached_property
    def unstable(self) -> int:
        return int((self.multipliers.abs() > 1).sum())

    @property
    def stable(self) -> bool:
        return self.unstable == 0

    @property
    def state(self) -> Tensor:
        """At phase 0."""
        return self.outline[0]

    @cached_property
    def phases(self) -> Tensor:
        """Of the `outline`: a turn in about equal lengths, without its last point."""
        times = self.subdivided(8)
        points = self._plain(self.at(times))
        length = running_sum((points.diff(dim=0) / _extent(points)).norm(dim=-1) + 0.1 / len(times))
        return equidistributed(times, length, _OUTLINE)[:-1]

    @cached_property
    def outline(self) -> Tensor:
        return self.at(self.phases)

    def subdivided(self, parts: int) -> Tensor:
        """The times that cut each element into `parts`, with both ends."""
        inner = times_at(self.times, fractions(parts + 1, self.times)[:-1])
        return torch.cat([inner.flatten(), self.times[-1:]])

    def at(self, phases: Tensor) -> Tensor:
        """`(..., n)`. It can be differentiated."""
        turns = torch.floor(phases.detach() / self.period)
        value = evaluate(self.times, self.times.diff(), self.powers, phases - turns * self.period)
        value = value if self.logs is None else torch.where(self.logs, (value * self.logs).exp(), value)
        return value + turns.unsqueeze(-1) * self.shift

    def gaps(self, x: Tensor, scales: Scales) -> Tensor:
        """`(K, S)`, in the spans of one member, from each of `x (K, n)` to each point of the outline."""
        ours, theirs = (scales.coordinates(points[None])[0] for points in (self.outline, x))
        return (wrapped(theirs.unsqueeze(1) - ours, self.wraps) / scales.span[0]).abs().amax(-1)

    def distances(self, x: Tensor, scales: Scales) -> Tensor:
        """`(K,)`, in spans, from each of `x (K, n)` to the sides of the outline."""
        closed = torch.cat([self.outline, self.state[None] + self.shift])
        ours, theirs = (scales.coordinates(points[None])[0] for points in (closed, x))
        offsets = wrapped(theirs.unsqueeze(1) - ours[:-1], self.wraps) / scales.span[0]
        sides = ours.diff(dim=0) / scales.span[0]
        shares = ((offsets * sides).sum(-1) / sides.square().sum(-1).clamp_min(1e-300)).clamp(0, 1)
        return (offsets - shares.unsqueeze(-1) * sides).abs().amax(-1).amin(-1)

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The phase of the point nearest to `x (n,)`, and the whole turns of angles that lead there."""
        unit, own = _extent(self._plain(self.outline)), self._plain(x)

        def best(phases: Tensor, points: Tensor) -> Tensor:
            return phases[(wrapped(own - self._plain(points), self.wraps) / unit).norm(dim=-1).argmin()]

        if self.clocked and self.wraps is not None:
            days = torch.arange(round(self.period / self.wraps[-1].item()), device=x.device)
            phases = (x[-1] - self.state[-1]) % self.wraps[-1] + days * self.wraps[-1]
            phase = best(phases, self.at(phases))
        else:
            phase, steps = best(self.phases, self.outline), self.phases.diff(append=self.times[-1:])
            index = int(torch.searchsorted(self.phases, phase))
            for width in 2 * steps[[index - 1, index]].max() * 16.0 ** -torch.arange(5, device=x.device):
                phases = phase + width * (2 * fractions(33, x) - 1)
                phase = best(phases, self.at(phases))
        offset = x - self.at(phase)
        return phase, offset - wrapped(offset, self.wraps)

    def distance(self, x: Tensor, scales: Scales) -> float:
        """From `x (n,)`, in spans."""
        phase, turns = self.nearest(x)
        return scales.distance((self.at(phase) + turns)[None, None], x[None, None]).item()

    def arc(self, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Along the flow from next to one state to next to another: the points after the first, their times,
        and the whole turns of angles by which the last state must move to lie at the end.
        """
        (begin, turns), (end, other) = self.nearest(first), self.nearest(last)
        duration = (end - begin) % self.period
        ages = ((self.phases - begin) % self.period).sort().values[::4]
        ages = torch.cat([ages[(ages > 0) & (ages < duration)], duration[None] + 1e-12 * self.period])
        path = self.at(begin + ages) + turns
        offset = path[-1] - self.at(end) - other
        return path, ages, offset - wrapped(offset, self.wraps)

    def _plain(self, x: Tensor) -> Tensor:
        return x if self.logs is None else torch.where(self.logs, x.clamp_min(1e-300).log(), x)

    def descent_to(self, foot: Vertex | None) -> Descent | None:
        return next((way for way in self.descents or () if foot and way.foot is foot), None)


def polish_cycle(system: System, loop: Tensor, times: Tensor) -> Cycle | None:
    """The isolated periodic orbit near a `loop (K, n)` that about closes, for a system of one member."""
    chart, rule = chart_for(system, loop[None]), collocation(_STAGES, loop.device, radau=True)
    z, times = chart.coordinates(loop), times - times[0]
    if z.shape[-1] > CYCLES or not z.isfinite().all():
        return None
    miss = wrapped(z[-1] - z[0], system.wraps)
    shift, z = z[-1] - z[0] - miss, z - miss * (times / times[-1]).unsqueeze(-1)
    unit = _extent(z)
    length = running_sum((z.diff(dim=0) / unit).norm(dim=-1))
    # An integrator's own steps show where the orbit is sharp.
    count = max(_ELEMENTS[0], min(len(z) // _STEPS_EACH, _ELEMENTS[1] // 6))
    monitor = length / length[-1] + times / times[-1] + 4 * fractions(len(z), z)
    nodes, shares = equidistributed(times, monitor, count), pad(rule.points, (1, 0))
    values = interpolate(z, times, times_at(nodes, shares).flatten()).view(count, -1, z.shape[-1])
    for _ in range(_ROUNDS):
        if (solved := _newton(chart, nodes, values, shift, unit)) is None:
            return None
        nodes, values, flows = solved
        roughness = (rule.highest @ values / unit).abs().amax(-1)
        if roughness.max() < _ROUGHNESS:
            return _classified(chart, nodes, values, flows, unit, roughness.max().item() / 20)
        need = running_sum((3 * roughness / _ROUGHNESS).pow(1 / _STAGES).clamp(0.6, 4))
        if (count := math.ceil(need[-1].item())) > _ELEMENTS[1]:
            return None
        finer = equidistributed(nodes, need, count)
        nodes, values = finer, evaluate(nodes, nodes.diff(), rule.powers @ values, times_at(finer, shares))
    return None


def _newton(
    chart: Chart, nodes: Tensor, values: Tensor, shift: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The nodes and `values (E, s + 1, n)` of the orbit, and the linearised flow over each element."""
    slopes = collocation(_STAGES, values.device, radau=True).slopes
    first = _extent(values.flatten(0, 1)).norm()
    for _ in range(_NEWTON_STEPS):
        h = nodes.diff()[:, None, None]
        drift, jacobian = (part[0] for part in drift_and_jacobian(chart, values[None, :, 1:]))
        drift, jacobian = h * drift / unit, h.unsqueeze(-1) * jacobian * unit / unit.unsqueeze(-1)
        defect = drift - slopes @ (values - values[:, :1]) / unit
        # Each element's stages, as a function of its left node and of the period.
        stages = CondensedStages(slopes[:, 1:], jacobian)
        responses = torch.cat([stages.response, stages.solve(torch.stack([drift, defect], -1))], -1)
        if (found := _closed(responses[:, -1], drift[:, -1].roll(1, 0), chart.clocked)) is None:
            return None
        moves, stretch = found
        known = torch.cat([moves, moves.new_tensor([stretch, 1.0]).expand(len(h), 2)], -1)
        step = torch.cat([moves.unsqueeze(1), (responses @ known[:, None, :, None]).squeeze(-1)], 1)
        size = max(step.abs().max().item(), abs(stretch))
        length = min(1.0, _TRUST_RADIUS / max(size, 1e-300))
        values, nodes = values + length * step * unit, nodes * math.exp(length * stretch)
        values[:, -1] = torch.cat([values[1:, 0], values[:1, 0] + shift])
        if _extent(values.flatten(0, 1)).norm() < _COLLAPSED * first:
            return None
        if size < _SETTLED:
            return nodes, values, stages.response[:, -1]
    return None


def _closed(ends: Tensor, tangents: Tensor, clocked: bool) -> tuple[Tensor, float] | None:
    """The moves of the nodes, and of the logarithm of the period, with which every element meets the next.

    A product of the flows would lose the stable modes of an unstable orbit, so all nodes are solved for at
    once. The last equation keeps the phase.
    """
    count, n = tangents.shape
    table, size = ends.cpu().numpy(), count * n
    if not np.isfinite(table).all():
        return None
    index = np.arange(size).reshape(count, n)
    phase = np.eye(n)[-1] * (np.arange(count) == 0)[:, None] if clocked else tangents.cpu().numpy()
    entries: list[tuple[Any, Any, Any]] = [
        (table[..., :n], index[:, :, None], index[:, None, :]),
        (-1.0, index, np.roll(index, -1, 0)),
        (table[..., n], index, size),
        (phase, size, index),
    ]
    data, rows, columns = (
        np.concatenate([part.ravel() for part in column])
        for column in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    try:
        solution = splu(csc_matrix((data, (rows, columns)))).solve(-np.append(table[..., -1], 0.0))
    except RuntimeError:  # singular
        return None
    if not np.isfinite(solution).all():
        return None
    return ends.new_tensor(solution[:-1]).view(count, n), float(solution[-1])


def _classified(
    chart: Chart, nodes: Tensor, values: Tensor, flows: Tensor, unit: Tensor, error: float
) -> Cycle | None:
    """The flow's own direction is projected out at each node, since its 1 would swamp small multipliers."""
    tangents = torch.nn.functional.normalize(chart.drift(values[None, :, 0])[0] / unit, dim=-1)
    across = torch.linalg.qr(tangents.unsqueeze(-1), mode="complete")[0][..., 1:]
    steps = across.roll(-1, 0).mT @ flows @ across
    while len(steps) > 1:
        steps = torch.cat([steps[1::2] @ steps[:-1:2], steps[len(steps) // 2 * 2 :]])
    multipliers = torch.linalg.eigvals(steps[0].nan_to_num(0.0, 1e300, -1e300))
    if ((multipliers.abs() - 1).abs() < _NEUTRAL).any():
        return None
    states = chart.state(values[None])[0]
    logs = None if chart.logs is None else (states > 0).all(0).all(0)
    turn, rule = states[-1, -1] - states[0, 0], collocation(_STAGES, nodes.device, radau=True)
    return Cycle(
        nodes,
        rule.powers @ (states if logs is None else torch.where(logs, states.log(), states)),
        logs,
        turn - wrapped(turn, chart.system.wraps),
        chart.system.wraps,
        chart.clocked,
        multipliers[multipliers.abs().argsort(descending=True, stable=True)],
        error,
    )


def _extent(points: Tensor) -> Tensor:
    """Of each variable. One that hardly moves takes a share of the widest."""
    extent = points.amax(0) - points.amin(0)
    return torch.where(extent > 1e-4 * extent.max(), extent, extent.max().clamp_min(1e-300))
