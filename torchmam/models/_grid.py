"""The regular grid under a field or a lattice."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchmam._errors import InputError


@dataclass(frozen=True)
class Grid:
    """Cells in one to three dimensions. A state is `(components, *shape)`, flattened row by row.

    Periodic points sit at `i dx`. Neumann points sit at cell centres, `(i + 1/2) dx`, so that the
    Laplacian is symmetric and a cosine transform makes it diagonal. A lattice has `lengths == shape`.
    """

    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    boundary: Literal["periodic", "neumann"] = "periodic"
    components: int = 1

    def __post_init__(self) -> None:
        if self.boundary not in ("periodic", "neumann"):
            raise InputError(f"boundary must be 'periodic' or 'neumann', not {self.boundary!r}")

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return self.components * self.cells

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / count for length, count in zip(self.lengths, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    def coordinates(self, like: Tensor) -> tuple[Tensor, ...]:
        """The positions along each axis, with the dtype and device of `like`."""
        offset = 0.0 if self.boundary == "periodic" else 0.5
        return tuple(
            (torch.arange(count, dtype=like.dtype, device=like.device) + offset) * step
            for count, step in zip(self.shape, self.spacing, strict=True)
        )

    def unflatten(self, state: Tensor) -> Tensor:
        """`(..., size)` to `(..., components, *shape)`."""
        return state.unflatten(-1, (self.components, *self.shape))

    def flatten(self, field: Tensor) -> Tensor:
        """`(..., components, *shape)` to `(..., size)`."""
        return field.flatten(-1 - len(self.shape))

    def dim(self, axis: int) -> int:
        """The tensor dimension, counted from the end, that runs along `axis`."""
        return axis - len(self.shape)

    def shift(self, field: Tensor, axis: int, step: int) -> Tensor:
        """Each cell's neighbour at `step` = ±1 along `axis`. A Neumann wall mirrors the last cell."""
        dim = self.dim(axis)
        if self.boundary == "periodic":
            return field.roll(-step, dim)
        count = self.shape[axis]
        if step > 0:
            return torch.cat([field.narrow(dim, 1, count - 1), field.narrow(dim, count - 1, 1)], dim)
        return torch.cat([field.narrow(dim, 0, 1), field.narrow(dim, 0, count - 1)], dim)

    def slope(self, field: Tensor, axis: int) -> Tensor:
        """The derivative on the face after each cell. On a wall it is zero."""
        return (self.shift(field, axis, 1) - field) / self.spacing[axis]

    def on_faces(self, field: Tensor, axis: int) -> Tensor:
        """The mean of the two cells around the face after each cell."""
        field = field.expand(torch.broadcast_shapes(field.shape, self.shape))
        return 0.5 * (self.shift(field, axis, 1) + field)

    def net(self, flux: Tensor, axis: int) -> Tensor:
        """What leaves each cell per unit volume, for a flux on the faces: minus the adjoint of `slope`."""
        dim = self.dim(axis)
        if self.boundary == "neumann":
            inner = flux.narrow(dim, 0, self.shape[axis] - 1)
            flux = torch.cat([inner, torch.zeros_like(flux.narrow(dim, 0, 1))], dim)
        return (flux - flux.roll(1, dim)) / self.spacing[axis]

    def laplacian(self, field: Tensor) -> Tensor:
        """The three-point Laplacian over the trailing spatial axes."""
        total = None
        for axis, step in enumerate(self.spacing):
            bend = (self.shift(field, axis, 1) + self.shift(field, axis, -1)).sub(field, alpha=2)
            total = bend / step**2 if total is None else total.add(bend, alpha=step**-2)
        assert total is not None
        return total
