"""The noise of a field, `sigma xi` or `div(sigma xi)`, where `xi` is white or has a given spectrum."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmam.models._grid import Grid


def wavenumbers(grid: Grid, like: Tensor) -> Tensor:
    """`|k|` in the layout of `rfftn`. A box with walls is first mirrored into a periodic one."""
    copies = 1 if grid.boundary == "periodic" else 2
    transforms: list[Callable[..., Tensor]] = [torch.fft.fftfreq] * (len(grid.shape) - 1) + [
        torch.fft.rfftfreq
    ]
    axes = [
        2 * math.pi * frequencies(copies * count, step, dtype=like.dtype, device=like.device)
        for frequencies, count, step in zip(transforms, grid.shape, grid.spacing, strict=True)
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).square().sum(0).sqrt()


def pushes(grid: Grid, theta: Tensor, sigma: Tensor, gain: Tensor | None, conserved: bool) -> list[Tensor]:
    """The transpose of the noise applied to `theta (..., *shape)`: `H` gains half its square.

    There is one field for each independent white noise. `gain` is the square root of the spectrum.
    """
    if not conserved:
        return [_filter(grid, sigma * theta, gain, None)]
    axes = range(len(grid.shape))
    on_faces = [sigma if sigma.ndim == 0 else grid.on_faces(sigma, axis) for axis in axes]
    return [_filter(grid, on_faces[axis] * grid.slope(theta, axis), gain, axis) for axis in axes]


def _filter(grid: Grid, field: Tensor, gain: Tensor | None, faces: int | None) -> Tensor:
    """Multiply each mode by `gain`. Along the axis `faces` the field is a flux, which is odd at a wall."""
    if gain is None:
        return field
    dims = [grid.dim(axis) for axis in range(len(grid.shape))]
    if grid.boundary == "neumann":
        for axis, dim in enumerate(dims):
            image = -field.flip(dim).roll(-1, dim) if axis == faces else field.flip(dim)
            field = torch.cat([field, image], dim)
    field = torch.fft.irfftn(torch.fft.rfftn(field, dim=dims) * gain, field.shape[dims[0] :], dims)
    for dim, count in zip(dims, grid.shape, strict=True):
        field = field.narrow(dim, 0, count)
    return field
