"""The quasipotential from one attractor on one mesh: `H(x, grad V) = 0` by second-order upwind sweeps.

Ordered line integral methods need steps that lengthen with the rotation of the drift, and their error grows
as its fourth power. Sweeps are exact for any linear drift, and rotation only adds to their number.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from torchmam._analysis.landscapes.attractors import Attractor
from torchmam._analysis.landscapes.ellipsoids import Ellipsoids
from torchmam._analysis.landscapes.interpolation import on_grid
from torchmam._analysis.landscapes.space import Axes, Space, nodes

_SETTLED = 1e-7  # the relative change of a node that is passed on to its neighbours
_MOST_TURNS = 150  # of all the sweep directions; a path needs one each time that it winds round
import os
_HEADROOM = float(os.environ.get("HEAD",.05))  # sweeps start this far above a guess: a saddle that starts too low stays too low
_REFITS = (6, 2)  # rounds of ellipsoids from rest, and from a coarser map
import os
_DAMPING = float(os.environ.get("DAMP",8))  # over the cells of an axis


class Sheet(NamedTuple):
    value: np.ndarray  # (*shape,); infinite outside the model's domain
    momentum: np.ndarray  # (*shape, d)
    settled: bool


class Level:
    """A mesh, and what the maps from all attractors share on it."""

    def __init__(self, space: Space, axes: Axes, attractors: list[Attractor]) -> None:
        self.space, self.axes, self.shape = space, axes, tuple(len(axis) for axis in axes)
        self.points = nodes(axes).reshape(-1, len(axes))
        # A dependent concentration has an infinite slope at zero, which no node may come too close to.
        half_cells = nodes(tuple(0.25 * np.gradient(axis) for axis in axes)).reshape(-1, len(axes))
        self.inside = space.holds(self.points, half_cells)
        self.points[~self.inside] = attractors[0].points[0]
        self.ellipsoids = Ellipsoids(space, self.points)
        self.table = self.ellipsoids.first()
        self.inside &= np.isfinite(self.table).all(1)
        self.drift = np.where(self.inside[:, None], self.ellipsoids.drift, np.nan).reshape(*self.shape, -1)
        self.seeds = [attractor.seeds(axes) for attractor in attractors]

    def solve(self, source: int, coarser: tuple[Level, Sheet] | None) -> Sheet:
        """The map from the attractor `source`, starting from the same on a coarser mesh."""
        exact, table = self.ellipsoids.exact, self.table
        if coarser is None:
            for _ in range(1 if exact else 12):
                value, momentum, _ = self._swept(source, np.full(len(table), np.inf), table, None)
                table = table if exact else self.ellipsoids.touching(momentum)
        else:
            level, sheet = coarser
            value = on_grid(level.axes, sheet.value, self.axes).ravel()
            value = np.where(np.isnan(value), np.inf, abs(value))
            if not exact:
                parts = [on_grid(level.axes, part, self.axes) for part in np.moveaxis(sheet.momentum, -1, 0)]
                table = self.ellipsoids.touching(np.stack(parts, -1).reshape(self.points.shape))
        for left in reversed(range(4 if coarser is None else 1 if exact else 3)):
            value, momentum, settled = self._swept(source, (1 + _HEADROOM) * value, table, self._damping)
            table = self.ellipsoids.touching(momentum) if left and not exact else table
        return Sheet(value.reshape(self.shape), momentum.reshape(*self.shape, -1), settled)

    def _swept(
        self, source: int, value: np.ndarray, table: np.ndarray, damping: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """With no `damping`, the differences are of first order, which converge from any start."""
        from torchmam._analysis.landscapes.kernels import sweep

        size, (seeds, heights) = len(self.axes), self.seeds[source]
        free, momentum = self.inside.copy(), np.zeros((len(value), 3))
        limits = _limits(self.axes, value.reshape(self.shape) / (1 + _HEADROOM))
        value[seeds], free[seeds] = heights, False
        value[~self.inside] = np.inf
        stencils = self._stencils * np.array([1, 1, damping is not None])
        shape, most = np.array([*self.shape, 1][:3]), _MOST_TURNS * 2**size
        damping = np.zeros_like(value) if damping is None else damping
        sweeps = sweep(value, momentum, free, damping, limits, table, shape, stencils, 2**size, _SETTLED, most)
        LOG.append((self.shape, sweeps))
        return value, momentum[:, :size], sweeps < most

    @functools.cached_property
    def _stencils(self) -> np.ndarray:
        stencils = np.zeros((3, 2, max(self.shape), 3))
        for row, axis in zip(stencils, self.axes, strict=False):
            for table, way in zip(row, (1, -1), strict=True):
                steps, table = abs(np.diff(axis[::way])), table[: len(axis)][::way]
                table[1:, 0], table[2:, 1] = 1 / steps, 1 / steps[:-1]
                table[2:, 2] = steps[1:] / (steps[1:] + steps[:-1])
        return stencils

    @functools.cached_property
    def _damping(self) -> np.ndarray:
        """Circling a fixed point is free, so the error of a stencil could make it pay, without end.

        Leaving out a share of order h of the convex terms there outweighs that error, and keeps the order.
        """
        size = len(self.axes)
        rests = np.ones(self.shape, bool)
        for part in np.moveaxis(np.nan_to_num(self.drift), -1, 0):
            rests &= (scipy.ndimage.minimum_filter(part, 3) <= 0) & (scipy.ndimage.maximum_filter(part, 3) >= 0)
        rests = scipy.ndimage.binary_dilation(rests, np.ones((3,) * size, bool))
        return rests.ravel() * min(1.0, _DAMPING / min(self.shape))


def _limits(axes: Axes, value: np.ndarray) -> np.ndarray:
    limits = np.zeros((*value.shape, 3))
    for index, axis in enumerate(axes):
        steps = np.diff(axis).reshape(-1, *[1] * (len(axes) - 1 - index))
        bends = np.diff(np.diff(value, axis=index) / steps, axis=index)
        bends = np.pad(np.nan_to_num(bends, posinf=0.0).clip(0), [(i == index,) * 2 for i in range(len(axes))] * np.array(1), "edge")
        limits[..., index] = SLACK * scipy.ndimage.maximum_filter(bends, WIDE)
    return limits.reshape(-1, 3)
import os
SLACK=float(os.environ.get("SLACK",1.2)); WIDE=int(os.environ.get("WIDE",3))
LOG=[]
