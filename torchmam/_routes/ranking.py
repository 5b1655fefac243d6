"""Choosing among the paths of one problem, and telling their routes apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._numerics.curves import fractions, interpolate, running_sum, wrapped
from torchmam._routes.survey import Survey

_FREE = 0.01  # of the mean action per length
_WINDS = 1.0  # radians in each e-fold
_TAILS = 0.25  # of the action
_SAME = 0.02  # of a path's extent: the distance within which two paths take one route


class Standing(NamedTuple):
    action: float
    converged: bool
    unstable: int = 0  # directions of its saddle


def lowest(standings: Sequence[Standing], margin: float) -> int:
    """The index of the lowest path, or of the first converged one within `margin` of it.

    A failed path wins if it is lower than that, since it shows the others to be wrong. Of equals, one through
    a saddle with more unstable directions is the simpler: the others pass it too.
    """
    actions = [math.inf if math.isnan(standing.action) else standing.action for standing in standings]
    limit = min(actions) + (margin if math.isfinite(margin) else 0.0)
    tied = [
        index for index, standing in enumerate(standings) if standing.converged and actions[index] <= limit
    ]
    return max(tied, key=lambda index: standings[index].unstable, default=actions.index(min(actions)))


class Outline(NamedTuple):
    """A path in spans from its start, with the time as one more coordinate if that is fixed."""

    path: Tensor  # (M + 1, n)
    climb: Tensor  # (K, n): points where it spends action. What is free tells no routes apart


def outline(
    survey: Survey, owner: int, path: Tensor, time: Tensor, spent: Tensor, free: float = _FREE
) -> Outline:
    scales = survey.scales.select([owner])
    z = scales.coordinates(path[None])[0] - scales.coordinates(scales.marks)[0, 0]
    winds = survey.kinds[owner].origin or survey.graphs[owner].cycles or survey.turning(owner) > _WINDS
    share = spent.nan_to_num(0.0) / spent[-1].clamp_min(1e-300)
    if survey.kinds[owner].origin:  # whole turns of an angle or of the forcing tell no routes apart
        middle = z[int((share < 0.5).sum().clamp_max(len(z) - 1))]
        z = z - middle + wrapped(middle, survey.system.wraps)
    z = z / scales.span[0]
    if not survey.geometric:
        z = torch.cat([z, (time / time[-1] * 4 * z.norm(dim=-1).max()).unsqueeze(-1)], -1)
    lengths, costs = z.diff(dim=0).norm(dim=-1), spent.nan_to_num(0.0).diff()
    if winds:  # one may have more of the turns at its ends than another
        costs = costs * ((share[1:] > _TAILS) & (share[:-1] < 1 - _TAILS))
    climbed = running_sum(lengths * (costs * lengths.sum() >= free * costs.sum() * lengths))
    return Outline(z, interpolate(z, climbed / climbed[-1].clamp_min(1e-300), fractions(65, z)[1::2]))


def same_route(
    survey: Survey, outlines: Sequence[Outline], actions: Sequence[float], closeness: float
) -> bool:
    """Whether two paths, whose actions are known to `closeness` of themselves, are one."""
    difference, grid = abs(actions[0] - actions[1]) / max(*actions, 1e-300), survey.system.grid
    if grid is not None and grid.cells > 2 and difference < 0.05 * closeness:
        return True  # one is a translation or a reflection of the other
    a, b = outlines
    limit = _SAME * a.path.norm(dim=-1).max()
    return difference <= closeness and bool(
        _farthest(a.climb, b.path).maximum(_farthest(b.climb, a.path)) <= limit
    )


def _farthest(points: Tensor, polygon: Tensor) -> Tensor:
    """The largest distance from `points (K, n)` to `polygon (M + 1, n)`."""
    corners, sides = polygon[:-1], polygon.diff(dim=0)
    along, lengths = points @ sides.mT - (corners * sides).sum(-1), sides.square().sum(-1)
    share = (along / lengths.clamp_min(1e-300)).clamp(0, 1)
    squares = torch.cdist(points, corners).square() - share * (2 * along - share * lengths)
    return squares.amin(1).max().clamp_min(0).sqrt()
