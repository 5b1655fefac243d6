"""Finding saddles: on a path, between the ends, or anywhere around them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions, interpolate, running_sum
from torchmam._dynamics.derivatives import drift_and_jacobian, linearise
from torchmam._dynamics.fixed_points import polish, spectrum, unstable_count
from torchmam._dynamics.seeded import seeded_normal
from torchmam._solvers.newton.basis import SMALL
from torchmam._solvers.newton.landscape import Landscape
from torchmam._solvers.newton.mesh import Mesh, gap, norms

_SPENT = (0.6, 0.9, 0.98, 0.998)  # where to look, as parts of the action
_SCATTER = 64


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
    distance, nearest = torch.minimum(gap(offsets, 0, scale.unsqueeze(1)), 2 * cost).min(-1)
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


def saddles_between(land: Landscape) -> tuple[Tensor, Tensor]:
    """Points `(B, K, n)` from the straight line between the ends, and which are simple saddles."""
    ends, shares = torch.stack([land.start, land.end], 1), fractions(9, land.start)[1:-1].unsqueeze(-1)
    seeds = torch.lerp(ends[:, :1], ends[:, 1:], shares)
    if land.chart.logs is not None:
        states = land.chart.state(ends)
        even = land.chart.coordinates(torch.lerp(states[:, :1], states[:, 1:], shares))
        seeds = torch.cat([seeds, even], 1)
    points, unstable, found = _polished(land, seeds, 30)
    return points, found & (unstable == 1)


def saddles_around(land: Landscape) -> tuple[Tensor, Tensor]:
    """Points `(B, K, n)` from a scatter around the line between the ends, and which are simple saddles."""
    shares = 1.6 * fractions(_SCATTER, land.start).unsqueeze(-1) - 0.3
    seeds = torch.lerp(land.start.unsqueeze(1), land.end.unsqueeze(1), shares)
    seeds = seeds + 0.7 * land.scale.unsqueeze(1) * seeded_normal(*seeds.shape[1:], like=seeds)
    points, unstable, found = _polished(land, seeds, 9)
    return points, found & (unstable == 1)


def _polished(land: Landscape, seeds: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
    """The fixed points from `seeds (B, K, n)`, their unstable directions, and which are new saddles."""
    scale = land.scale.unsqueeze(1)
    if land.chart.logs is not None:
        seeds = _settle_rare(land, seeds)
    points, found = polish(land.chart, seeds, scale, rate=land.rate.unsqueeze(-1), iterations=iterations)
    unstable = unstable_count(spectrum(linearise(land.chart, points)[1]))
    found = found & (unstable > 0) & (gap(points, land.start.unsqueeze(1), scale) > 1e-6)
    if land.chart.positive:
        found = found & (land.chart.state(points) >= 0).all(-1)
    same = gap(points.unsqueeze(1), points.unsqueeze(2), scale.unsqueeze(1)) < 1e-3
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
    speed = gap(path[:, 1:], path[:, :-1], scale) / times.diff()
    room = torch.minimum(gap(path, path[:, :1], scale), gap(path, path[:, -1:], scale))[:, 1:]
    late = torch.linspace(0, 1, speed.shape[1], dtype=speed.dtype, device=speed.device)
    slowest = (room * late / speed).nan_to_num(0.0, 0.0, 0.0).argmax(1)
    return path.take_along_dim(slowest[:, None, None], 1)
