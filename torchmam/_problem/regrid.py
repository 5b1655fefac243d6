"""Moving a path of fields to another spatial grid."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam._numerics.curves import interpolate
from torchmam.models._grid import Grid


def regrid(path: Tensor, grid: Grid) -> Tensor:
    """`(M + 1, any)` on `grid`, from a grid over the same box with the same proportions."""
    ratio = (path.shape[1] / grid.size) ** (1 / len(grid.shape))
    old = dataclasses.replace(grid, shape=tuple(max(1, round(count * ratio)) for count in grid.shape))
    if old.size != path.shape[1]:
        raise InputError(
            f"initial has {path.shape[1]} values per point, which is no grid shaped like {grid.shape}"
        )
    field = old.unflatten(path)
    for axis, (known, wanted) in enumerate(zip(old.coordinates(path), grid.coordinates(path), strict=True)):
        lines = field.movedim(2 + axis, 0)
        if grid.boundary == "periodic" or len(known) == 1:
            lines, known = torch.cat([lines, lines[:1]]), torch.cat([known, known[:1] + grid.lengths[axis]])
        field = (
            interpolate(lines.flatten(1), known, wanted).unflatten(1, lines.shape[1:]).movedim(0, 2 + axis)
        )
    return grid.flatten(field)
