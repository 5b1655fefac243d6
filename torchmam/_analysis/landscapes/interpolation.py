"""Cubic interpolation on a tensor grid, for functions with ridges and with holes."""

from __future__ import annotations

import itertools

import numpy as np

from torchmam._analysis.landscapes.space import Axes

_WINDOW = np.arange(-2, 4)  # the nodes that are read, from the first of a cell
_SHARP = 4.0  # times the neighbours' curvature, above which a cell holds a ridge
# For a ridge in the next cell, the one before, and this one: the bends that show it, those that do not, and
# the nodes on each side of it.
_RIDGES = (([2, 3], [0, 1], [np.s_[:4]]), ([0, 1], [2, 3], [np.s_[2:]]), ([1, 2], [0, 3], np.s_[:3, 3:]))
# Nodes of the window, by falling preference. The later ones serve beside holes, and extrapolate into them.
_STENCILS = ((0, 1, 2, 3), (2, 3, 4, 5), (1, 2, 3), (2, 3, 4), (2, 3), (0, 1, 2), (3, 4, 5), (1, 2), (3, 4))
_STENCILS_OF_LAST_RESORT = ((0, 1), (4, 5), (2,), (3,))


def on_grid(axes: Axes, values: np.ndarray, targets: Axes) -> np.ndarray:
    """`values (*shape)` at the tensor grid `targets`. What is not finite is a hole, and comes back as NaN."""
    values = np.where(np.isfinite(values), values, np.nan)
    for axis, target in zip(axes, targets, strict=True):
        index, offsets = _windows(axis, target)
        padded = np.concatenate([values, np.full_like(values[:1], np.nan)])
        offsets = offsets.reshape(*offsets.shape, *[1] * (values.ndim - 1))
        values = np.moveaxis(_across(offsets, padded[index]), 0, -1)
    return values


def linear_on_grid(axes: Axes, values: np.ndarray, targets: Axes) -> np.ndarray:
    """For `values (*shape, ...)` that may jump, which a cubic would overshoot."""
    for index, (axis, target) in enumerate(zip(axes, targets, strict=True)):
        left = (np.searchsorted(axis, target) - 1).clip(0, len(axis) - 2)
        share = ((target - axis[left]) / np.diff(axis)[left]).clip(0, 1)
        share = share.reshape(-1, *[1] * (values.ndim - 1 - index))
        values = (1 - share) * values.take(left, index) + share * values.take(left + 1, index)
    return values


def extended(axes: Axes, values: np.ndarray, layers: int) -> np.ndarray:
    """With so many layers of each hole filled, by the mean of linear extrapolations along the axes."""
    values = np.where(np.isfinite(values), values, np.nan)
    for _ in range(layers):
        total, count = np.zeros(values.shape), np.zeros(values.shape)
        for (index, axis), way in itertools.product(enumerate(axes), (1, -1)):
            known, sums, counts = (
                np.moveaxis(part, index, -1)[..., ::way] for part in (values, total, count)
            )
            steps = np.diff(axis[::way])
            onward = known[..., 1:-1] + np.diff(known)[..., :-1] * steps[1:] / steps[:-1]
            weights = np.isfinite(onward) * (steps[:-1] / steps[1:]) ** 4  # a longer step magnifies noise
            sums[..., 2:] += np.nan_to_num(onward) * weights
            counts[..., 2:] += weights
        values = np.where(np.isnan(values), total / count, values)
    return values


def at_points(axes: Axes, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """As `on_grid`, at `points (P, d)`."""
    windows = [_windows(axis, column) for axis, column in zip(axes, points.T, strict=True)]
    padded = np.pad(np.where(np.isfinite(values), values, np.nan), (0, 1), constant_values=np.nan)
    size = len(axes)
    block = padded[
        tuple(
            index.reshape(*[1] * axis, len(_WINDOW), *[1] * (size - 1 - axis), -1)
            for axis, (index, _) in enumerate(windows)
        )
    ]
    for _, offsets in windows:
        block = _across(offsets.reshape(len(_WINDOW), *[1] * (block.ndim - 2), -1), block)
    return block


def _windows(axis: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(6, P)`: the indices of the nodes, with -1 for none, and their distances from the targets."""
    index = (np.searchsorted(axis, target) - 1).clip(0, len(axis) - 2) + _WINDOW[:, None]
    index = np.where((index >= 0) & (index < len(axis)), index, -1)
    return index, np.where(index >= 0, axis[index] - target, np.nan)


def _across(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The value at 0 from six nodes along the first axis.

    A quasipotential is the least of smooth branches. Where two cross, each is continued from its own side,
    which is Harten's subcell resolution.
    """
    value = _polynomial(x[1:5], y[1:5])
    slopes = np.diff(y, axis=0) / np.diff(x, axis=0)
    bends = np.diff(slopes, axis=0) / (x[2:] - x[:-2])
    x = np.broadcast_to(x, y.shape)
    for own, rest, stencils in _RIDGES:
        ridge = -bends[own].sum(0) > _SHARP * abs(bends[rest]).sum(0)
        value[ridge] = np.min([_polynomial(x[side, ridge], y[side, ridge]) for side in stencils], 0)
    missing = np.isnan(value)
    x, y = x[:, missing], y[:, missing]
    found = np.full(x.shape[1], np.nan)
    for stencil in (*_STENCILS, *_STENCILS_OF_LAST_RESORT):
        found = np.where(np.isnan(found), _polynomial(x[list(stencil)], y[list(stencil)]), found)
    value[missing] = found
    return value


def _polynomial(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Neville's scheme, at 0."""
    for gap in range(1, len(x)):
        y = (x[gap:] * y[:-1] - x[:-gap] * y[1:]) / (x[gap:] - x[:-gap])
    return y[0]
