"""Arclength and interpolation for batches of polygonal paths, `(..., M + 1, n)`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def fractions(points: int, like: Tensor) -> Tensor:
    """`points` equally spaced values from 0 to 1, with the dtype and device of `like`."""
    return torch.linspace(0, 1, points, dtype=like.dtype, device=like.device)


def running_sum(pieces: Tensor) -> Tensor:
    """`(..., M) -> (..., M + 1)`, starting at zero."""
    return torch.nn.functional.pad(pieces.cumsum(-1), (1, 0))


def arclength(path: Tensor) -> Tensor:
    """Normalised arclength at each point, `(..., M + 1)`."""
    length = running_sum(torch.linalg.vector_norm(path.diff(dim=-2), dim=-1))
    return length / length[..., -1:].clamp_min(torch.finfo(path.dtype).tiny)


def interpolate(values: Tensor, known: Tensor, wanted: Tensor) -> Tensor:
    """`values (..., M + 1, n)`, given at the rising positions `known (..., M + 1)`, at `wanted (..., K)`."""
    known = known.expand(values.shape[:-1]).contiguous()
    wanted = wanted.expand(*values.shape[:-2], -1).contiguous()
    right = torch.searchsorted(known, wanted).clamp(1, known.shape[-1] - 1)
    low, high = known.gather(-1, right - 1), known.gather(-1, right)
    share = (wanted - low) / (high - low).clamp_min(torch.finfo(values.dtype).tiny)
    rows = right.unsqueeze(-1).expand(*right.shape, values.shape[-1])
    return torch.lerp(values.gather(-2, rows - 1), values.gather(-2, rows), share.clamp(0, 1).unsqueeze(-1))


def move_ends(path: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """The path sheared linearly along its length so that it joins `start (..., n)` and `end`."""
    s = arclength(path).unsqueeze(-1)
    start, end = start.unsqueeze(-2), end.unsqueeze(-2)
    moved = path + (1 - s) * (start - path[..., :1, :]) + s * (end - path[..., -1:, :])
    return torch.cat([start, moved[..., 1:-1, :], end], -2)


def wrapped(differences: Tensor, wraps: Tensor | None) -> Tensor:
    """`(..., n)` with whole turns taken out. `wraps (n,)` is each variable's turn, or 0 if it has none."""
    if wraps is None:
        return differences
    return differences - wraps * torch.round(differences / torch.where(wraps > 0, wraps, torch.inf))


def side_by_side(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`(B, K, S, ...)` from parts that lie side by side along `dim`. One with fewer `S` repeats its last."""
    if len(parts) == 1:
        return parts[0]
    steps = torch.arange(max(part.shape[2] for part in parts), device=parts[0].device)
    return torch.cat([part[:, :, steps.clamp_max(part.shape[2] - 1)] for part in parts], dim)
