"""Where the flow leads from a saddle: to the end, back to the start, or on to another saddle."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import drift_and_jacobian, linearise
from torchmam._dynamics.fixed_points import polish, unstable_count
from torchmam._dynamics.flow import follow_flow
from torchmam._solvers.newton.candidate import Crossing
from torchmam._solvers.newton.landscape import Landscape
from torchmam._solvers.newton.legendre import apply
from torchmam._solvers.newton.mesh import gap

_OFFSET = 0.03  # how far from the saddle the descent begins, as a part of the way to the nearer end


def crossings(land: Landscape, saddles: Tensor, *, ascents: bool = False) -> list[Crossing | None]:
    """The descent from each of `saddles (B, n)`, or `None` if it does not lead to the end.

    With `ascents`, the other side is followed too, and kept if it leads to the start.
    """
    values, vectors = torch.linalg.eig(linearise(land.chart, saddles)[1].nan_to_num(0.0, 0.0, 0.0))
    growth = values.real.amax(-1).clamp_min(1e-6 * land.rate)
    # The part of the way to the end that grows. It keeps a symmetry that the saddle and the end share.
    parts = torch.linalg.solve_ex(vectors, (land.fixed_end - saddles).to(vectors.dtype))[0]
    growing = values.real > 1e-4 * growth.unsqueeze(-1)
    fastest = values.real >= values.real.amax(-1, keepdim=True)
    direction = apply(
        vectors, parts.nan_to_num() * growing + 1e-9 * fastest * parts.abs().amax(-1, keepdim=True)
    ).real
    room = torch.minimum(gap(saddles, land.start, land.scale), gap(saddles, land.fixed_end, land.scale))
    room = room.clamp_max(1)
    direction = direction * (_OFFSET * room / gap(direction, 0, land.scale)).unsqueeze(-1)
    scale, near = (
        land.scale.unsqueeze(1),
        0.03 * gap(saddles, land.fixed_end, land.scale).clamp_max(1).unsqueeze(-1),
    )

    def at_end(points: Tensor) -> Tensor:
        return gap(points, land.fixed_end.unsqueeze(1), scale) < near

    def at_start(points: Tensor) -> Tensor:
        close = gap(points, land.start.unsqueeze(1), scale) < 0.1 * _OFFSET * room.unsqueeze(-1)
        return close & land.slow_ends[:, :1]

    def finished(points: Tensor) -> Tensor:
        arrived = at_end(points) if ascents else at_end(points).any(1, keepdim=True)
        return arrived | at_start(points) | ~(gap(points, 0, scale) < 1e12)

    sides = saddles.unsqueeze(1) + torch.stack([direction, -direction], 1)
    step = (0.5 / growth).unsqueeze(-1).expand(-1, 2)
    points, times = follow_flow(land.chart, sides, scale, step, arrived=finished, tolerance=2e-3)
    times = times + (3 / growth)[:, None, None]
    found: list[Crossing | None] = []
    returned = at_start(points[:, :, -1]).tolist()
    for row, (arrived, count) in enumerate(
        zip(at_end(points[:, :, -1]).tolist(), unstable_count(values).tolist(), strict=True)
    ):
        if not (any(arrived) and count):
            found.append(None)
            continue
        trail, clock = points[row, arrived.index(True)], times[row, arrived.index(True)]
        moved = torch.diff(clock, prepend=clock[:1] * 0) > 0
        clock = torch.cat([clock[moved], clock[-1:] + 3 / land.rate[row]])
        ascent = None
        if ascents and any(returned[row]):
            back = points[row, returned[row].index(True)].unique_consecutive(dim=0).flip(0)
            ascent = torch.cat([land.start[row, None], back, saddles[row, None]])
        descent = torch.cat([trail[moved], land.end[row, None]])
        found.append(Crossing(saddles[row], count, descent, clock, ascent))
    return found


def along_ridge(land: Landscape, saddle: Tensor, sign: float) -> Tensor | None:
    """For one member, a trail `(K, n)` from a saddle with several unstable directions to one with fewer.

    It is Newton's method on the drift, except that all growing modes but the fastest follow the flow.
    """
    trail, point = [saddle], saddle.unsqueeze(0)
    for count in range(60):
        drift, jacobian = drift_and_jacobian(land.chart, point)
        if not jacobian.isfinite().all():
            return None
        values, vectors = torch.linalg.eig(jacobian)
        order = values.real.argsort(-1, descending=True)
        if count == 0:
            step = sign * (vectors[..., order[0, 1]].real + vectors[..., order[0, 1]].imag)
            step = step * 0.03 / gap(step, 0, land.scale)
        else:
            follows = (values.real > 0).scatter(1, order[:, :1], False)
            values = torch.where(follows, -values.conj(), values)
            inverse = values.conj() / (values.abs() ** 2 + (1e-4 * land.rate.unsqueeze(-1)) ** 2)
            parts = torch.linalg.solve_ex(vectors, drift.to(vectors.dtype))[0]
            step = -apply(vectors, inverse * parts).real
        size = gap(step, 0, land.scale).item()
        if not size > 1e-4:
            break
        point = point + step * min(1.0, 0.06 / size)
        trail.append(point[0])
    point, found = polish(land.chart, point, land.scale, rate=land.rate)
    if not found.item() or gap(point, saddle, land.scale) < 1e-4:
        return None
    return torch.stack([*trail[:-1], point[0]])
