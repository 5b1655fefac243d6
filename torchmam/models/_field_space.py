"""The derivatives that a field's drift is written with."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._grid import Grid


class Space:
    """Second-order differences that honour the boundary. Each maps `(..., *shape)` to the same shape."""

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self._grid, self._like = grid, like
        self._axes = range(len(grid.shape))

    @property
    def x(self) -> Tensor:
        """The first coordinate of every point."""
        return self._coordinate(0)

    @property
    def y(self) -> Tensor:
        """The second coordinate of every point."""
        return self._coordinate(1)

    @property
    def z(self) -> Tensor:
        """The third coordinate of every point."""
        return self._coordinate(2)

    def derivative(self, u: Tensor, axis: int = 0) -> Tensor:
        """The central difference along x (`axis=0`), y (`axis=1`) or z (`axis=2`)."""
        grid = self._grid
        self._check_axis(axis)
        return (grid.shift(u, axis, 1) - grid.shift(u, axis, -1)) / (2 * grid.spacing[axis])

    def laplacian(self, u: Tensor, coefficient: Tensor | float | None = None) -> Tensor:
        """`div(coefficient grad u)`, whose integral is exactly zero."""
        grid = self._grid
        if coefficient is None:
            return grid.laplacian(u)
        if not isinstance(coefficient, Tensor) or coefficient.ndim == 0:
            return coefficient * grid.laplacian(u)
        return _total([grid.net(grid.on_faces(coefficient, a) * grid.slope(u, a), a) for a in self._axes])

    def gradient_squared(self, u: Tensor) -> Tensor:
        """`|grad u|^2` from one-sided differences, since central ones cannot see a zigzag."""
        grid = self._grid
        squares = [grid.slope(u, axis) ** 2 for axis in self._axes]
        return 0.5 * _total([square + square.roll(1, grid.dim(a)) for a, square in enumerate(squares)])

    def divergence(self, *flux: Tensor) -> Tensor:
        """The divergence of a flux given by one field per axis. Nothing crosses a wall."""
        grid = self._grid
        if len(flux) != len(grid.shape):
            raise InputError(f"divergence takes one field per axis, so {len(grid.shape)}, not {len(flux)}")
        return _total([grid.net(grid.on_faces(part, axis), axis) for axis, part in enumerate(flux)])

    def integral(self, u: Tensor) -> Tensor:
        """The integral over the box, shaped to broadcast against a field."""
        return u.sum([self._grid.dim(axis) for axis in self._axes], keepdim=True) * self._grid.cell_volume

    def _coordinate(self, axis: int) -> Tensor:
        self._check_axis(axis)
        return torch.meshgrid(*self._grid.coordinates(self._like), indexing="ij")[axis]

    def _check_axis(self, axis: int) -> None:
        if axis not in self._axes:
            raise InputError(
                f"a field in {len(self._axes)}-D has no axis {axis!r}; x is 0, y is 1 and z is 2"
            )


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
