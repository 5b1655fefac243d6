"""The last stretch of a field's path, on which it follows the drift and so costs nothing.

In a large box most of the path is a front that sweeps on after nucleation. GDA would charge for every error
of the grid there, and mend it slowly. So on that stretch the momentum is held at zero and only the forward
wave moves, which is an implicit string method. Where that settles with the drift pointing forward, it is a
solution of Hamilton's equations like any other.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchmam._solvers.gda.frame import Frame
from torchmam.models._grid import Grid

_ALIGNED = 0.5  # the cosine between the drift and the way on at which a descent begins
_BRISK = 0.2  # of its mean speed, which a descent must have reached to begin
_ONWARD = 0.1  # and the least that it may fall to, where the path turns


def has_fronts(grid: Grid | None) -> bool:
    """Whether a model is a field with room for a front to travel."""
    return grid is not None and grid.cells >= 16


def descent_start(frame: Frame, x: Tensor, drift: Tensor, before: Tensor | None = None) -> Tensor:
    """The first free point `(B,)` of the paths `x (B, M + 1, m)`, or `M` if there is none.

    From there on `drift` never points back. The choice made `before` stands while that holds: a start that
    moved both ways would chase a slow saddle for ever.
    """
    cells = x.shape[1] - 1
    push, way = (part / frame.rates for part in (frame.basis.analyse(drift[:, :-1], 0), x.diff(dim=1)))
    speed, length = vector_norm(push, dim=-1), vector_norm(way, dim=-1)
    cosine = vecdot(push, way) / (speed * length)
    index = torch.arange(cells, device=x.device)
    last = (index * ~(cosine > _ONWARD)).amax(1)
    margin = max(1, cells // 32)
    length = length * (index > last.unsqueeze(-1))
    # Near the saddle the flow is too sensitive to be followed forward, so it must be well under way.
    brisk = speed * length.sum(1, keepdim=True) > _BRISK * vecdot(speed, length).unsqueeze(-1)
    start = torch.where((length > 0) & brisk & (cosine > _ALIGNED), index, cells).amin(1) + 2 * margin
    if before is not None:
        start = torch.where(before > last + margin, before, start)
    return torch.where(start < cells - 2 * margin, start, cells)


def climb_mask(start: Tensor, like: Tensor) -> Tensor:
    """One before each descent's `start (B,)` and zero from there on: `(B, M + 1, 1)`."""
    points = torch.arange(like.shape[1], device=like.device)
    return (points < start.unsqueeze(-1)).unsqueeze(-1).to(like.dtype)
