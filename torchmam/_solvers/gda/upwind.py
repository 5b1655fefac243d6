"""Upwind differences, and the implicit solve that goes with them, at a cost linear in the path's length."""

from __future__ import annotations

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

_WHOLE = 32  # up to this many rows, one dense triangle is cheaper than passing a carry
_CHUNK = 16


def difference(values: Tensor, order: int, way: int = 1) -> Tensor:
    """Backward differences at points 1 to M: `(..., M + 1, m) -> (..., M, m)`. The first is first order.

    For `way = -1` they are forward ones, at points 0 to M - 1.
    """
    steps = values.diff(dim=-2)
    if order == 2:
        (steps[..., 1:, :] if way > 0 else steps[..., :-1, :]).add_(steps.diff(dim=-2), alpha=0.5 * way)
    return steps


def solve_upwind(damping: Tensor, speed: Tensor, source: Tensor, order: int) -> Tensor:
    """Solve `damping * x + speed * difference(x) = source` at points 1 to M, with `x = 0` at point 0.

    `damping` is `(..., G)`, `speed` is `(..., M)`, and `source` and the result are `(..., M, G, w)`: each
    of the `G` banded triangular systems serves `w` modes.
    """
    rows = speed.shape[-1]
    size = rows if rows <= _WHOLE else _CHUNK
    chunks = -(-rows // size)
    source = source.transpose(-2, -3)
    if spare := chunks * size - rows:
        speed, source = pad(speed, (0, spare)), pad(source, (0, 0, 0, spare))
    stencil, eye = _stencil(chunks, size, order, source.dtype, source.device)
    bands = speed.unflatten(-1, (1, chunks, size, 1)) * stencil
    triangles = torch.addcmul(bands[..., 2:], damping[..., None, None, None], eye)
    source = source.unflatten(-2, (chunks, size))
    if chunks == 1:
        return torch.linalg.solve_triangular(triangles, source, upper=False).squeeze(-3).transpose(-2, -3)
    # Two more columns give each chunk's response to the last two values of the chunk before it.
    reach = -bands[..., :2].expand(*source.shape[:-1], 2)
    solved = torch.linalg.solve_triangular(triangles, torch.cat([reach, source], -1), upper=False)
    carry = _carries(solved[..., :-1, -2:, :])
    x = solved[..., 2:] + solved[..., :2] @ pad(carry, (0, 0, 0, 0, 1, 0))
    return x.flatten(-3, -2)[..., :rows, :].transpose(-2, -3)


def _carries(maps: Tensor) -> Tensor:
    """The last two values of each chunk, from the affine maps `(..., chunks, 2, 2 + w)` between them.

    Composing the maps by doubling takes `log(chunks)` passes, where handing them on takes one per chunk.
    """
    maps, reach = maps.contiguous(), 1
    while reach < maps.shape[-3]:
        later = maps[..., reach:, :, :]
        composed = later[..., :2] @ maps[..., :-reach, :, :]
        composed[..., 2:] += later[..., 2:]
        later.copy_(composed)
        reach *= 2
    return maps[..., 2:]


@functools.lru_cache(maxsize=32)
def _stencil(
    chunks: int, size: int, order: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """`difference` as `(chunks, size, 2 + size)` matrices, whose first columns reach the chunk before."""
    eye = torch.eye(size + 2, dtype=dtype, device=device)
    stencil = difference(eye, order)[1:].repeat(chunks, 1, 1)
    stencil[0, 0] = eye[2]
    return stencil, eye[2:, 2:].contiguous()
