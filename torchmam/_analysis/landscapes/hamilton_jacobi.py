"""The quasipotential from one attractor on one mesh: `H(x, grad V) = 0` by second-order upwind sweeps.

Ordered line integral methods need steps that lengthen with the rotation of the drift, and their error grows
as its fourth power. Sweeps are exact for any linear drift, and rotation only adds to their number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from torchmam._analysis.landscapes.attractors import Attractor, in_cells
from torchmam._analysis.landscapes.ellipsoids import Ellipsoids
from torchmam._analysis.landscapes.entropy import Entropy
from torchmam._analysis.landscapes.interpolation import extended, linear_on_grid
from torchmam._analysis.landscapes.space import Axes, PhaseSpace, may_vanish, nodes
from torchmam._deadline import check_deadline

# The error of a mesh goes as 1 / cells^2, so what must stay below it does too.
_SETTLED = (0, 0, 0.04, 0.3)  # over cells^2, by the number of variables: a relative change that is passed on
_REFITTED = 30.0  # over cells^2: a relative change with new ellipsoids, of which the next would be the square
_HEADROOM = 625.0  # over cells^2: how far above a guess the sweeps start, relative
_DAMPING = 8.0  # over cells
_TURNS = (0, 0, 400, 80)  # of all the sweep directions; a path needs one each time that it winds round
_SLACK = 1.5  # times the convexity of a guess, that the answer may have
_SINKING = 1e-4  # the relative fall of a node that is more than the noise of the sweeps
_REFITS = 8
_FINE_REFITS = 2  # from the momenta of a coarser mesh, which are nearly right
_RESTARTS = 4
_EDGE = (0.25, 3.0)  # cells from where a dependent species runs out: of any node, and of one that is trusted
_NEAR = 4  # cells


class MeshSolution(NamedTuple):
    axes: Axes
    value: np.ndarray  # (*shape,); infinite outside the model's domain
    momentum: np.ndarray  # (*shape, d)
    unsettled: np.ndarray  # (*shape,): how far each node had lately moved, if the sweeps ran out
    rise: float = 0.0  # the most by which a saddle or a plateau ended above the guess, relative


class HamiltonJacobi:
    """The equation on these axes, for the map from `source`. `work` counts the updates of nodes."""

    def __init__(
        self,
        space: PhaseSpace,
        entropy: Entropy,
        axes: Axes,
        source: Attractor,
        others: list[Attractor],
        saddles: np.ndarray,
    ) -> None:
        self._axes, self._shape = axes, tuple(len(axis) for axis in axes)
        points = nodes(axes)
        # A dependent concentration has an infinite slope at zero, which no node may come too close to.
        spacings = nodes(tuple(np.gradient(axis) for axis in axes))
        inside, self._sound = (space.holds(points, cells * spacings) for cells in _EDGE)
        points[~inside] = source.points[0]
        self._ellipsoids = Ellipsoids(space, points.reshape(-1, len(axes)))
        self._table = self._ellipsoids.first()
        self._inside = inside & np.isfinite(self._table).all(1).reshape(self._shape)
        self._entropy, self._defects = entropy, _defects(axes, entropy, self._inside)
        self._seeds, self._heights = source.seeds(axes)
        self._free = self._inside.copy()
        self._free.flat[self._seeds] = False
        self._near_seeds = _around(self._inside & ~self._free, _NEAR)
        # Circling a fixed point is free, so the error of a stencil could make it pay, without end. Leaving
        # out a share of order h of the convex terms there outweighs that error, and keeps the order.
        drift = np.where(self._inside[..., None], self._ellipsoids.drift.reshape(points.shape), np.nan)
        self._damping = (may_vanish(drift, 5) & ~self._near_seeds) * min(1.0, _DAMPING / min(self._shape))
        self._saddles, self.work = tuple(in_cells(axes, saddles).round().astype(int).T), 0
        for other in others:  # their own maps take over there
            self._damping[other.surroundings(axes)] = 1.0

    def first_order(self) -> MeshSolution:
        """A rough answer that needs no guess."""
        table, value = self._table, np.full(self._shape, np.inf)
        for _ in range(1 if self._ellipsoids.exact else _REFITS):
            found = self._swept(value, value, table, first_order=True)
            table = self._touching(found.momentum)
        return found

    def solve(self, guess: MeshSolution) -> MeshSolution:
        """From the same map on any mesh."""
        value, momentum = guess.value, guess.momentum
        if guess.axes is not self._axes:
            value = abs(self._entropy.on_grid(guess.axes, value, self._axes))
            value = np.where(np.isnan(value), np.inf, value)
            momentum = (
                momentum if self._ellipsoids.exact else linear_on_grid(guess.axes, momentum, self._axes)
            )
        cells, table = min(self._shape), self._touching(momentum)
        headroom = max(_HEADROOM / cells**2, guess.rise)
        for _ in range(_RESTARTS):
            found = self._without_sinks((1 + headroom) * value, value, table)
            rise = self._rise(found, value)
            if rise < 0.7 * headroom:
                break
            headroom = 4 * max(headroom, rise)
        refits = _REFITS if guess.axes is self._axes else _FINE_REFITS
        for _ in range(0 if self._ellipsoids.exact else refits):
            before = found.value[self._free]
            found = self._without_sinks(found.value, found.value, self._touching(found.momentum))
            change = abs(found.value[self._free] - before) / (before + 1e-3 * np.median(before))
            if np.nanpercentile(change, 90) < _REFITTED / cells**2:
                break
        return found._replace(value=self._trusted(found.value), rise=min(rise, 1.0))

    def _trusted(self, value: np.ndarray) -> np.ndarray:
        """Along an oblique edge, stencils lack nodes. The values there are continued from further in."""
        if self._sound.all():
            return value
        entropy, sound = self._entropy.at(nodes(self._axes)), self._sound | self._near_seeds & self._inside
        smooth = extended(self._axes, np.where(sound, value - entropy, np.nan), 3 * int(_EDGE[1]))
        return np.where(np.isnan(smooth), value, smooth + entropy)

    def _without_sinks(self, start: np.ndarray, guess: np.ndarray, table: np.ndarray) -> MeshSolution:
        """Where the mesh is too coarse, a loop may gain from the stencil's error, and dig a false well."""
        for _ in range(_RESTARTS):
            found = self._swept(start, guess, table)
            sinks = (found.value == 0) & ~self._near_seeds
            if found.unsettled.any():
                lowest = found.value == scipy.ndimage.minimum_filter(found.value, 5)
                sinks |= (found.unsettled < -_SINKING * guess) & lowest & (found.value < guess)
            if not (sinks & (self._damping < 1)).any():
                break
            self._damping[_around(sinks, 2)] = 1.0
        return found._replace(unsettled=np.where(sinks, guess, found.unsettled))

    def _rise(self, found: MeshSolution, guess: np.ndarray) -> float:
        """Of the saddles, and of a plateau behind an unstable cycle, which cannot rise by themselves."""
        flat = self._ellipsoids.are_slight(found.momentum.reshape(-1, len(self._axes))).reshape(self._shape)
        usable, rises = self._free & self._sound & ~self._near_seeds, found.value / guess - 1
        plateau = rises[scipy.ndimage.minimum_filter(flat, 3) & usable]
        saddles = rises[self._saddles][usable[self._saddles]]
        return float(np.nanmax([0.0, *saddles, np.median(plateau) if len(plateau) else 0.0]))

    def _touching(self, momentum: np.ndarray) -> np.ndarray:
        """A median leaves a smooth field as it is, and keeps a wild slope from spoiling its node again."""
        if self._ellipsoids.exact:
            return self._table
        size = len(self._axes)
        cross = scipy.ndimage.generate_binary_structure(size, 4 - size)[..., None]
        momentum = scipy.ndimage.median_filter(np.nan_to_num(momentum), footprint=cross, mode="nearest")
        return self._ellipsoids.touching(momentum.reshape(-1, size))

    def _swept(
        self, start: np.ndarray, guess: np.ndarray, table: np.ndarray, *, first_order: bool = False
    ) -> MeshSolution:
        from torchmam._analysis.landscapes.kernels import sweep

        check_deadline()  # the compiled sweeps cannot be interrupted
        size, value = len(self._axes), start.copy()
        value.flat[self._seeds] = self._heights
        value[~self._inside] = np.inf
        momentum, stencils = np.zeros((value.size, 3)), _stencils(self._axes)
        stencils[..., 2] *= not first_order
        defects, most = np.zeros_like(self._defects) if first_order else self._defects, _TURNS[size] * 2**size
        arrays = (value.reshape(-1), momentum, self._free.ravel(), self._damping.ravel())
        shape, limits = np.array([*self._shape, 1][:3]), _limits(self._axes, guess)
        settled = _SETTLED[size] / min(self._shape) ** 2
        moved, updates = sweep(*arrays, limits, defects, table, shape, stencils, 2**size, settled, most)
        self.work += updates
        momentum = momentum[:, :size].reshape(*self._shape, size)
        index = np.unravel_index(self._seeds, self._shape)
        slopes = np.stack(np.gradient(value, *self._axes), -1)[index]
        momentum[index] = np.nan_to_num(slopes, nan=0.0, posinf=0.0, neginf=0.0)
        return MeshSolution(self._axes, value, momentum, moved.reshape(self._shape))


def _around(marked: np.ndarray, cells: int) -> np.ndarray:
    return scipy.ndimage.maximum_filter(marked, 2 * cells + 1)


def _stencils(axes: Axes) -> np.ndarray:
    stencils = np.zeros((3, 2, max(map(len, axes)), 3))
    for row, axis in zip(stencils, axes, strict=False):
        for whole, way in zip(row, (1, -1), strict=True):
            steps, table = abs(np.diff(axis[::way])), whole[: len(axis)][::way]
            table[1:, 0], table[2:, 1] = 1 / steps, 1 / steps[:-1]
            table[2:, 2] = steps[1:] / (steps[1:] + steps[:-1])
    return stencils


def _defects(axes: Axes, entropy: Entropy, inside: np.ndarray) -> np.ndarray:
    """The error of each stencil on the entropy, with its sign changed."""
    defects = np.zeros((*inside.shape, 3, 2))
    if entropy.volumes.any():
        height, gradient = np.where(inside, entropy.at(nodes(axes)), np.nan), entropy.gradient(nodes(axes))
        for index, axis in enumerate(axes):
            for back, way in enumerate((1, -1)):
                along, exact, into = (
                    np.moveaxis(part, index, -1)[..., ::way]
                    for part in (height, gradient[..., index], defects[..., index, back])
                )
                steps = abs(np.diff(axis[::way]))
                slopes = np.diff(along) / steps
                slopes[..., 1:] += np.nan_to_num(np.diff(slopes)) * steps[1:] / (steps[1:] + steps[:-1])
                into[..., 1:] = np.nan_to_num(way * exact[..., 1:] - slopes)
    return defects.reshape(-1, 3, 2)


def _limits(axes: Axes, guess: np.ndarray) -> np.ndarray:
    """A quasipotential has ridges but no creases. Extrapolated, those of a passing front would grow."""
    limits = np.zeros((*guess.shape, 3))
    for index, axis in enumerate(axes):
        steps = np.diff(axis).reshape(-1, *[1] * (len(axes) - 1 - index))
        bends = np.nan_to_num(np.diff(np.diff(guess, axis=index) / steps, axis=index), posinf=0.0).clip(0)
        bends = np.pad(bends, [(int(other == index),) * 2 for other in range(len(axes))], "edge")
        limits[..., index] = _SLACK * scipy.ndimage.maximum_filter(bends, 3)
    return limits.reshape(-1, 3)
