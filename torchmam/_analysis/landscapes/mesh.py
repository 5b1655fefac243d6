"""Meshes that are fine where a map needs them. A box is `(2, d)`: its lowest corner and its highest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchmam._analysis.landscapes.space import Axes, PhaseSpace

_SAMPLES = 8193
_FOCUS = 1.5  # the weight of the climbs, where the window and the hull have 1 each
_LINEAR, _LOGARITHMIC = 0.7, 0.3  # weights beside that of the cube root
_LEAST_FOCUS = 0.03  # of an axis, as a climb along another has no width in it


@dataclass(frozen=True)
class Grading:
    """Where the nodes of a mesh go: evenly in `window` and in `hull`, thinning out beyond them to `box`."""

    box: np.ndarray
    hull: np.ndarray
    window: np.ndarray
    stretches: tuple[Stretch, ...]  # one for each axis, if the variables are concentrations
    focus: np.ndarray | None = None  # a box that gets more

    def axes(self, cells: int) -> Axes:
        return tuple(self._axis(index, cells) for index in range(self.box.shape[1]))

    def _axis(self, index: int, cells: int) -> np.ndarray:
        low, high = self.box[:, index]
        x = np.linspace(low, high, _SAMPLES)
        stretch: Callable[[np.ndarray], np.ndarray] = np.asarray
        if self.stretches:
            stretch, x = self.stretches[index], self.stretches[index].spread(low, high, _SAMPLES)
        z, density = stretch(x), np.zeros(_SAMPLES)
        for first, last in (stretch(self.hull[:, index]), stretch(self.window[:, index])):
            width = max(last - first, _LEAST_FOCUS * (z[-1] - z[0]))
            density += 1 / width / np.hypot(1, 4 * np.maximum(first - z, z - last).clip(0) / width)
        if self.focus is not None:
            first, last = stretch(self.focus[:, index])
            width = max(last - first, _LEAST_FOCUS * np.ptp(stretch(self.hull[:, index])))
            density += _FOCUS / width / (1 + ((2 * z - first - last) / (1.3 * width)) ** 4) ** 0.5
        count = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) * np.diff(z))])
        gap = 0.5 * (bool(self.stretches) and low == 0)  # the slope is infinite at zero itself
        return np.interp((np.arange(cells + 1) + gap) / (cells + gap), count / count[-1], x)


@dataclass(frozen=True)
class Stretch:
    """A coordinate for a concentration. Its cube root suits `x log x`; its logarithm, states of any size."""

    smallest: float  # of the states
    largest: float
    offset: float  # below which the spacing stops shrinking

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x, decades = x + self.offset, np.arcsinh(np.cbrt(self.largest / self.smallest))
        logarithm = np.arcsinh(np.cbrt(x / self.smallest)) / decades
        return _LINEAR * x / self.largest + np.cbrt(x / self.largest) + _LOGARITHMIC * logarithm

    def spread(self, low: float, high: float, count: int) -> np.ndarray:
        """Points that are evenly spaced in it."""
        x = np.geomspace(low + self.offset, high + self.offset, _SAMPLES) - self.offset
        x[[0, -1]] = low, high
        z = self(x)
        return np.interp(np.linspace(z[0], z[-1], count), z, x)


def bounds(*points: np.ndarray) -> np.ndarray:
    """The box of all these `(K, d)`."""
    together = np.concatenate(points)
    return np.stack([np.nanmin(together, 0), np.nanmax(together, 0)])


def widened(space: PhaseSpace, box: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    """With a share of its width added at each side, as far as the variables can go."""
    return (box + share * np.array([[-1], [1]]) * (box[1] - box[0])).clip(*space.limits)


def within(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ((points >= box[0]) & (points <= box[1])).all(-1)
