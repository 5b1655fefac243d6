"""Edge tracking: staying on the boundary of a basin until the flow along it reaches a saddle."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions, interpolate
from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.graph import FixedPoint, FlowGraph, locate, totals_of
from torchmam._dynamics.roots import relaxed_drift
from torchmam._dynamics.scales import Scales, gap
from torchmam._dynamics.seeded import seeded_normal
from torchmam._dynamics.system import System

_ROUNDS = 10
_ARRIVED = 0.02  # spans from an end of the string
_ROUGH = 2e-2  # the tolerance of flows that need only tell growth from decay
_BISECTIONS = 3  # each with 24 points
_RIDGE_STEP = 0.1  # spans


def track_edges(
    system: System, graph: FlowGraph, scales: Scales, strings: Tensor, rate: float
) -> list[FixedPoint]:
    """The saddles on the edge of a basin, from `strings (S, K, n)` of states that lead out of it.

    Each round lets the states evolve for a few times `1 / rate`, sees which fall back and which go on, and
    spreads them again between the two that part. Waiting for their fates would take as long as a front
    needs to cross the box, and by then the last pair would have left the saddle.
    """
    ends, count, found = strings[:1, [0, -1]], strings.shape[1], []
    chord = scales.coordinates(ends).diff(dim=1) / scales.span**2
    places, window = (count - 1) * fractions(count, strings), 2 * fractions(count - 2, strings) - 0.5

    def evolved(x: Tensor) -> Tensor:
        step = torch.full_like(x[..., 0], 0.1 / rate)
        trail, _ = follow_flow(
            system, x, scales, step, duration=1 / rate, tolerance=_ROUGH, max_steps=200, last_only=True
        )
        return trail[:, :, -1]

    for turn in range(_ROUNDS):
        before = evolved(strings[:, 1:-1].flatten(0, 1)[None])
        after = evolved(before)
        trend = ((scales.coordinates(after) - scales.coordinates(before)) * chord).sum(-1)
        at_home, across = (scales.distances(after, ends) < _ARRIVED).unbind(-1)
        last = (((trend < 0) | at_home) & ~across).view(len(strings), -1).cumprod(1).sum(1, keepdim=True)
        strings = torch.cat([strings[:, :1], after.view_as(strings[:, 1:-1]), strings[:, -1:]], 1)
        pace = torch.nn.functional.pad(
            trend.view(len(strings), -1).abs(), (1, 1), value=trend.abs().max().item()
        )
        back, on = pace.gather(1, last), pace.gather(1, last + 1)
        seeds = interpolate(strings, places, last + (back / (back + on)).nan_to_num(0.5))
        strings[:, 1:-1] = interpolate(strings, places, last + window)
        if turn == 0:
            continue
        (points,) = locate(system, [graph], seeds.transpose(0, 1), scales, steps=10, within=0.3)
        found += [point for point in points if point and point.unstable]
        strings = strings[[not (point and point.unstable) for point in points]]
        if not len(strings):
            break
    return list(dict.fromkeys(found))


def along_edge(system: System, graph: FlowGraph, scales: Scales, home: FixedPoint, far: Tensor) -> Tensor:
    """For few variables, points `(1, K, n)` on two trails that part at a saddle on the edge of a basin.

    Here each state's fate is waited for, since a flow that turns can head for home and yet not get there.
    """
    known, goals = (
        graph.states()[None],
        graph.states([p for p in graph.points if p.stable or p is home])[None],
    )
    radius, near = 0.1 * scales.clearance(goals, known).unsqueeze(1), home.state
    shares = fractions(24, far).unsqueeze(-1)
    for _ in range(_BISECTIONS):
        line = torch.lerp(near, far, shares)[None]
        step = 0.1 / relaxed_drift(system, line, totals_of([graph]))[2]
        trails, _ = follow_flow(
            system,
            line,
            scales,
            step,
            arrived=lambda x: (scales.distances(x, goals) < radius).any(-1),
            max_steps=400,
        )
        returns = scales.distance(trails[:, :, -1], home.state) < 0.5 * scales.clearance(
            home.state[None, None], known
        )
        last = int(returns[0, 1:-1].cumprod(0).sum())
        near, far = line[0, last], line[0, last + 1]
    trail = trails[0, last : last + 2].flatten(0, 1).unique_consecutive(dim=0)
    return trail[None, :: 1 + len(trail) // 64]


def down_ridges(
    system: System, graph: FlowGraph, scales: Scales, top: FixedPoint
) -> dict[FixedPoint, Tensor]:
    """The saddles below one with several unstable directions, each with the trail `(K, n)` to it.

    It is left along each direction but the fastest, which leads off the edge. The steps are Newton's, except
    that the other growing modes follow the flow, so a barely unstable one is as quick as any.
    """
    unit = scales.span if scales.floor is None else scales.span * (top.state + scales.floor)
    ways = torch.nn.functional.normalize(top.directions[1:] / unit[0], p=torch.inf, dim=-1)
    stir = 0.1 * seeded_normal(len(ways), like=ways) @ ways / len(ways) ** 0.5  # so that no symmetry lasts
    grid = system.grid
    if grid is not None and grid.boundary == "periodic" and grid.cells > 2:  # equal rates mark translations
        growth = top.eigenvalues[: top.unstable].real
        ways = ways[torch.cat([growth[:1] > 0, growth[1:].diff() < -1e-8 * growth[0]])]
    else:
        ways = torch.cat([ways, -ways])
    if not len(ways):
        return {}
    # Of several nuclei all but one must shrink, towards the nearer end: one that grew would leave the edge.
    ends = (scales.marks[0] - top.state) / unit[0]
    inward = top.growing_part(ends[ends.norm(dim=-1).argmin()], unit[0, 0])
    x = top.state + 0.3 * _RIDGE_STEP * (ways + stir + 1.5 * inward) * unit
    trail = [top.state.expand_as(x), x]
    for _ in range(60):
        drift, jacobian, _ = relaxed_drift(system, x, totals_of([graph]))
        values, vectors = torch.linalg.eig(jacobian.nan_to_num(0.0, 0.0, 0.0))
        follows = (values.real > 0).scatter(-1, values.real.argmax(-1, keepdim=True), False)
        values = torch.where(follows, -values.conj(), values)
        inverse = values.conj() / (values.abs() ** 2 + (1e-4 * top.eigenvalues[0].real) ** 2)
        parts = torch.linalg.solve_ex(vectors, drift.to(vectors.dtype).unsqueeze(-1))[0]
        step = -(vectors @ (inverse.unsqueeze(-1) * parts)).squeeze(-1).real.nan_to_num(0.0, 0.0, 0.0)
        size = gap(step, 0, unit).unsqueeze(-1)
        if not (size > 1e-3).any():
            break
        x = x + step * (_RIDGE_STEP / size).clamp_max(1)
        trail.append(x.maximum(0.1 * trail[-1]) if system.positive else x)
        x = trail[-1]
    (points,) = locate(system, [graph], x, scales, steps=12, within=_RIDGE_STEP)
    return {
        point: torch.cat([way[:-1].unique_consecutive(dim=0), point.state[None]])
        for point, way in zip(points, torch.stack(trail, 2)[0], strict=True)
        if point and point is not top and point.unstable
    }
