"""From the saddles that a string crosses to the trajectories that join its ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import unstable_count
from torchmam._dynamics.flow import follow_flow

_OFFSET = 1e-3  # where a trajectory starts and stops, as a share of the distance from saddle to end
SAME = 1e-3  # fixed points closer than this share of the scale are one


@dataclass(frozen=True)
class Saddle:
    """A fixed point that the flow leaves, all in the coordinates of the chart."""

    member: int
    point: Tensor  # (m,)
    direction: Tensor  # (m,), the way out along the string, one `scale` long
    scale: Tensor  # (m,), shrunk if an end is near
    rate: Tensor  # of the fastest growing mode
    unstable: int


class Exit(NamedTuple):
    saddle: Saddle
    side: int  # ±1, along the saddle's direction or against it


class Leg(NamedTuple):
    exit: Exit
    foot: Tensor  # (m,), where the flow from it settles
    onward: bool  # whether the flow runs from the orbit's start towards its end


def describe(
    chart: Chart, member: int, point: Tensor, tangent: Tensor, ends: Tensor, scale: Tensor
) -> Saddle:
    """The saddle at `point`, left along the unstable part of `tangent`. `ends` is `(2, m)`."""
    jacobian = linearise(chart.select([member]), point[None])[1][0] * scale / scale.unsqueeze(-1)
    values, vectors = torch.linalg.eig(jacobian.nan_to_num(0.0, 0.0, 0.0))
    unstable = int(unstable_count(values))
    growing = values.real.argsort(descending=True)[: max(unstable, 1)]
    shares = torch.linalg.solve_ex(vectors, (tangent / scale).to(vectors.dtype))[0]
    direction = (vectors[:, growing] @ shares[growing]).real
    distances = ((ends - point) / scale).abs().amax(-1)
    reach = torch.where(distances > SAME, distances, 1.0).min().clamp_max(1)
    direction = reach * scale * direction / direction.abs().max()
    return Saddle(member, point, direction, reach * scale, values.real.max(), unstable)


def descend(chart: Chart, exits: Sequence[Exit], ends: Tensor, tolerance: float) -> list[Tensor]:
    """The trajectory `(K, m)` from each saddle on the given side. `ends` is `(B, 2, m)`, by member."""
    members = [saddle.member for saddle, _ in exits]
    first = torch.stack([saddle.point + side * _OFFSET * saddle.direction for saddle, side in exits])
    scale = torch.stack([saddle.scale for saddle, _ in exits])
    step = 0.1 / torch.stack([saddle.rate for saddle, _ in exits])
    goals = ends[members]

    def gaps(z: Tensor) -> Tensor:
        return ((goals - z.unsqueeze(1)) / scale.unsqueeze(1)).abs().amax(-1)

    elsewhere = gaps(first) > 10 * _OFFSET  # the saddle may itself be an end

    def arrived(z: Tensor) -> Tensor:
        return ((gaps(z) < _OFFSET) & elsewhere).any(-1)

    points, _ = follow_flow(
        chart.select(members), first, scale, step, arrived=arrived, tolerance=tolerance, max_steps=5000
    )
    nearest = goals[torch.arange(len(goals), device=goals.device), gaps(points[:, -1]).argmin(-1)]
    last = torch.where(arrived(points[:, -1]).unsqueeze(-1), nearest, points[:, -1])
    return [
        _thinned(torch.cat([saddle.point[None], trajectory, final[None]]), saddle.scale)
        for (saddle, _), trajectory, final in zip(exits, points, last, strict=True)
    ]


def chain(
    exits: Sequence[Exit], curves: Sequence[Tensor], ends: Tensor, scale: Tensor
) -> tuple[list[Leg], list[Tensor]]:
    """The fewest of these trajectories that lead from one end to the other; none if they do not."""
    routes: list[tuple[Tensor, list[Leg], list[Tensor]]] = [(ends[0], [], [])]
    unused = set(range(len(exits)))
    for place, legs, used in routes:
        if legs and same(place, ends[1], scale):
            return legs, used
        for index in sorted(unused):
            top, foot = curves[index][0], curves[index][-1]
            onward = same(place, top, scale)
            if onward or same(place, foot, scale):
                leg = Leg(exits[index], foot, onward)
                routes.append((foot if onward else top, [*legs, leg], [*used, curves[index]]))
                unused.remove(index)
    return [], []


def same(a: Tensor, b: Tensor, scale: Tensor) -> bool:
    return bool(((a - b) / scale).abs().max() < SAME)


def _thinned(curve: Tensor, scale: Tensor) -> Tensor:
    """Without the points that a rejected step repeats, or that crowd where the flow has settled."""
    remaining = (curve.diff(dim=0) / scale).norm(dim=-1).flip(0).cumsum(0).flip(0)
    moves = (curve.diff(dim=0) != 0).any(-1)
    return torch.cat([curve[:-1][moves & (remaining > 0.1 * _OFFSET)], curve[-1:]])
