"""From a saddle with several unstable directions, along the edge of the basin to the saddles below it."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmam._dynamics.edges import track_edges
from torchmam._dynamics.graph import FixedPoint, FlowGraph, locate, totals_of
from torchmam._dynamics.roots import relaxed_drift
from torchmam._dynamics.scales import Scales, gap
from torchmam._dynamics.system import System
from torchmam._numerics.curves import fractions
from torchmam._numerics.krylov import orthonormal
from torchmam._numerics.seeded import seeded_normal

_RIDGE_STEP = 0.1  # spans
_OFFSETS = (0.1, -0.1, 0.25)  # spans; a nucleus that a lattice pins has about half a cell to go
_WAYS = 4  # growing modes of a large system that are stirred
_STRING = 8  # states


def down_ridges(
    system: System, graph: FlowGraph, scales: Scales, top: FixedPoint
) -> dict[FixedPoint, Tensor]:
    """The saddles below `top`, each with the trail `(K, n)` to it.

    It is left along its growing modes but the fastest, which leads off the edge.
    """
    if system.dense:
        return _by_reflection(system, graph, scales, top)
    found: dict[FixedPoint, Tensor] = {}
    trail = top.state[None]
    while top.unstable > 1 and (lower := _by_tracking(system, graph, scales, top)):
        found |= {point: torch.cat([trail, point.state[None]]) for point in lower}
        top = min(lower, key=lambda point: point.unstable)
        trail = found[top]
    return found


def _by_tracking(system: System, graph: FlowGraph, scales: Scales, top: FixedPoint) -> list[FixedPoint]:
    """From strings across the edge beside the saddle. A slow mode does not flow far, so some start far."""
    span, (start, end) = scales.span[0, 0], scales.marks[0]
    off = top.growing_part((end - start) / span, span)
    ways = orthonormal(top.directions[:_WAYS] / span, normalize(off[None], dim=-1))
    way = normalize(seeded_normal(len(ways), like=span) @ ways, p=torch.inf, dim=-1)  # no symmetry lasts
    centres = top.state + span.new_tensor(_OFFSETS)[:, None, None] * way * span
    inner = centres + _RIDGE_STEP * (4 * fractions(_STRING, span) - 2).unsqueeze(-1) * off * span
    inner = inner.maximum(0.1 * top.state) if system.positive else inner
    strings = torch.cat([start.expand_as(centres), inner, end.expand_as(centres)], 1)
    return track_edges(system, graph, scales, strings, top.eigenvalues[0].real.item(), top)


def _by_reflection(
    system: System, graph: FlowGraph, scales: Scales, top: FixedPoint
) -> dict[FixedPoint, Tensor]:
    """The steps are Newton's, except that the other growing modes follow the flow, however slow it is."""
    unit = scales.span if scales.floor is None else scales.span * (top.state + scales.floor)
    ways = normalize(top.directions[1:] / unit[0], p=torch.inf, dim=-1)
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
