"""Finding the saddle on a path, and checking that the flow leads from it to the end."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._solvers.curves import fractions, interpolate, running_sum
from torchmam._solvers.derivatives import drift_and_jacobian, linearise
from torchmam._solvers.fixed_points import polish, spectrum, unstable_count
from torchmam._solvers.flow import follow_flow
from torchmam._solvers.newton.basis import SMALL
from torchmam._solvers.newton.candidate import Crossing
from torchmam._solvers.newton.landscape import Landscape
from torchmam._solvers.newton.legendre import apply
from torchmam._solvers.newton.mesh import Mesh, norms

NEAR = 0.35  # of the scale: a rough path this close to a saddle is taken to be heading for it
_SPENT = (0.6, 0.9, 0.98, 0.998)  # where to look, as parts of the action
_OFFSET = 0.03  # how far from the saddle the descent begins, as a part of the way to the nearer end


def saddles_near(
    land: Landscape, mesh: Mesh, within: Tensor | float
) -> list[list[tuple[Tensor, int, float]]]:
    """For each path, the saddles `within` this many scales of it, the likeliest nucleus first.

    Each comes with its number of unstable directions and the time at which the path is nearest.
    """
    times, path = mesh.even_times(8), mesh.even_path(8)
    work = (mesh.even_values(mesh.momenta, 8)[:, 1:] * path.diff(dim=1)).sum(-1).abs()
    spent = running_sum(work + 1e-300)
    seeds = interpolate(path, spent / spent[:, -1:], path.new_tensor(_SPENT))
    scale = land.scale.unsqueeze(1)
    seeds = torch.cat([seeds, _pause(path, times, scale)], 1)
    points, unstable, found = _polished(land, seeds, 12)
    if (land.slow_ends.all(1) & ~found.any(1)).any():  # a slow region without a fixed point has misled them
        seeds = torch.cat([seeds, path[:, path.shape[1] // 3 :: max(1, path.shape[1] // 24)]], 1)
        points, unstable, found = _polished(land, seeds if path.shape[-1] <= SMALL else seeds[:, ::3], 12)
    offsets = points.unsqueeze(2) - path.unsqueeze(1)
    # A variable that costs next to nothing to move may be far from its value at the saddle.
    cost = norms(offsets.flatten(1, 2), land.precision / land.reach[:, None, None]).view_as(offsets[..., 0])
    distance, nearest = torch.minimum(_gap(offsets, 0, scale.unsqueeze(1)), 2 * cost).min(-1)
    found = found & (distance < within)
    # Past the nucleus the path costs nothing.
    rank = distance + 0.1 * (unstable > 1) + 1 - (spent / spent[:, -1:]).gather(1, nearest)
    table = torch.stack([rank.masked_fill(~found, math.inf), unstable, times.gather(1, nearest)], -1).tolist()
    return [
        [
            (points[row, seed], int(count), time)
            for seed, (rank, count, time) in sorted(enumerate(seeds), key=lambda item: item[1][0])
            if rank < math.inf
        ]
        for row, seeds in enumerate(table)
    ]


def saddles_between(land: Landscape) -> tuple[list[int], Tensor]:
    """The saddles that Newton's method finds from the straight line between the ends, with their rows."""
    ends, shares = torch.stack([land.start, land.end], 1), fractions(9, land.start)[1:-1].unsqueeze(-1)
    seeds = torch.lerp(*ends.split(1, 1), shares)
    if land.chart.logs is not None:
        even = land.chart.coordinates(torch.lerp(*land.chart.state(ends).split(1, 1), shares))
        seeds = torch.cat([seeds, even], 1)
    points, unstable, found = _polished(land, seeds, 30)
    found = found & (unstable == 1)
    return found.nonzero()[:, 0].tolist(), points[found]


def _polished(land: Landscape, seeds: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """The fixed points from `seeds (B, K, n)`, their unstable directions, and which are new saddles."""
    scale = land.scale.unsqueeze(1)
    if land.chart.logs is not None:
        seeds = _settle_rare(land, seeds)
    points, found = polish(land.chart, seeds, scale, rate=land.rate.unsqueeze(-1), iterations=iterations)
    unstable = unstable_count(spectrum(linearise(land.chart, points)[1]))
    found = found & (unstable > 0) & (_gap(points, land.start.unsqueeze(1), scale) > 1e-6)
    if land.chart.positive:
        found = found & (land.chart.state(points) >= 0).all(-1)
    same = _gap(points.unsqueeze(1), points.unsqueeze(2), scale.unsqueeze(1)) < 1e-3
    return points, unstable, found & ~(same & found.unsqueeze(1)).tril(-1).any(-1)


def _settle_rare(land: Landscape, z: Tensor) -> Tensor:
    """A few implicit steps of the flow, too short to move the bulk, bring rare species to their level.

    On a path they may be off by many orders of magnitude, which Newton's method in logarithms mends slowly.
    """
    logs = land.chart.logs
    assert logs is not None
    for _ in range(4):
        drift, jacobian = drift_and_jacobian(land.chart, z)
        # In the concentrations themselves, where the balance of a rare species is linear.
        jacobian = jacobian + torch.diag_embed(drift * logs - land.rate[:, None, None])
        step = torch.linalg.solve_ex(jacobian, -drift)[0].nan_to_num(0.0, 0.0, 0.0)
        z = z + torch.where(logs > 0, step.clamp_min(-0.99).log1p(), step)
    return z


def _pause(path: Tensor, times: Tensor, scale: Tensor) -> Tensor:
    """The point `(B, 1, n)` where each path is slowest, for how far it is from both ends."""
    speed = _gap(path[:, 1:], path[:, :-1], scale) / times.diff()
    room = torch.minimum(_gap(path, path[:, :1], scale), _gap(path, path[:, -1:], scale))[:, 1:]
    late = torch.linspace(0, 1, speed.shape[1], dtype=speed.dtype, device=speed.device)
    slowest = (room * late / speed).nan_to_num(0.0, 0.0, 0.0).argmax(1)
    return path.take_along_dim(slowest[:, None, None], 1)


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
    room = torch.minimum(_gap(saddles, land.start, land.scale), _gap(saddles, land.fixed_end, land.scale))
    room = room.clamp_max(1)
    direction = direction * (_OFFSET * room / _gap(direction, 0, land.scale)).unsqueeze(-1)
    scale, near = (
        land.scale.unsqueeze(1),
        0.03 * _gap(saddles, land.fixed_end, land.scale).clamp_max(1).unsqueeze(-1),
    )

    def at_end(points: Tensor) -> Tensor:
        return _gap(points, land.fixed_end.unsqueeze(1), scale) < near

    def at_start(points: Tensor) -> Tensor:
        close = _gap(points, land.start.unsqueeze(1), scale) < 0.1 * _OFFSET * room.unsqueeze(-1)
        return close & land.slow_ends[:, :1]

    def finished(points: Tensor) -> Tensor:
        arrived = at_end(points) if ascents else at_end(points).any(1, keepdim=True)
        return arrived | at_start(points) | ~(_gap(points, 0, scale) < 1e12)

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
            step = step * 0.03 / _gap(step, 0, land.scale)
        else:
            follows = (values.real > 0).scatter(1, order[:, :1], False)
            values = torch.where(follows, -values.conj(), values)
            inverse = values.conj() / (values.abs() ** 2 + (1e-4 * land.rate.unsqueeze(-1)) ** 2)
            parts = torch.linalg.solve_ex(vectors, drift.to(vectors.dtype))[0]
            step = -apply(vectors, inverse * parts).real
        size = _gap(step, 0, land.scale).item()
        if not size > 1e-4:
            break
        point = point + step * min(1.0, 0.06 / size)
        trail.append(point[0])
    point, found = polish(land.chart, point, land.scale, rate=land.rate)
    if not found.item() or _gap(point, saddle, land.scale) < 1e-4:
        return None
    return torch.stack([*trail[:-1], point[0]])


def _gap(a: Tensor, b: Tensor | float, scale: Tensor) -> Tensor:
    return ((a - b) / scale).abs().amax(-1)
