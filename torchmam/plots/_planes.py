"""A field on a grid of two or three variables, as flat panels."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchmam._analysis.landscapes.interpolation import linear_on_grid
from torchmam.plots._canvas import array, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOG_RANGE = 100.0  # states that differ by more than this factor get a logarithmic axis
_BELOW = 5.0  # the factor by which such an axis reaches below the least state
_EVEN = 120  # points, at which streamlines sample a field


class Plane:
    """Two of the grid's axes, sorted. `marks (K, d)` are states, which decide on logarithmic axes."""

    def __init__(
        self, axes: Sequence[Tensor], names: Sequence[str], pair: tuple[int, int], marks: np.ndarray
    ) -> None:
        self.pair, self._rest = pair, tuple(index for index in range(len(axes)) if index not in pair)
        self._logs, self._picks, self.lines, self._labels = [], [], [], []
        for index in pair:
            line, pick = np.unique(array(axes[index]), return_index=True)
            own = marks[:, index]
            log = bool(len(own) and line[0] >= 0 and 0 < _LOG_RANGE * own.min() < own.max())
            kept = line > own.min() / _BELOW if log else np.ones(len(line), bool)
            self._logs.append(log)
            self._picks.append(pick[kept])
            self.lines.append(np.log10(line[kept]) if log else line[kept])
            self._labels.append("log₁₀ " * log + literal(names[index]))

    def field(self, values: np.ndarray, reduce: Any = np.min) -> np.ma.MaskedArray:
        """As Matplotlib takes it, with the second axis first. `reduce` removes a third."""
        return np.ma.masked_invalid(reduce(values, axis=self._rest)[np.ix_(*self._picks)].T)

    def points(self, x: np.ndarray) -> np.ndarray:
        """`(2, K)` from `(K, d)`."""
        return np.array(
            [
                np.log10(x[:, i].clip(1e-300)) if log else x[:, i]
                for i, log in zip(self.pair, self._logs, strict=True)
            ]
        )

    def streamlines(self, axes: Axes, vectors: np.ndarray, *, weighted: bool = False, **style: Any) -> None:
        """Of `vectors (*shape, d)`, summed over a third axis. If `weighted`, only where they are strong."""
        even = tuple(np.linspace(line[0], line[-1], _EVEN) for line in self.lines)
        parts = np.stack(
            [self.field(vectors[..., index], np.sum).filled(np.nan).T for index in self.pair], -1
        )
        u, v = linear_on_grid(tuple(self.lines), parts, even).transpose(2, 1, 0)
        u, v = (
            part / (np.log(10) * 10**x) if log else part
            for part, x, log in zip((u, v), np.meshgrid(*even), self._logs, strict=True)
        )
        speed = np.nan_to_num(np.hypot(u / np.ptp(even[0]), v / np.ptp(even[1])))
        if not speed.max() > 0:
            return
        if weighted:
            style["linewidth"] = 0.3 + 2.2 * speed / speed.max()
            u = np.where(speed > 0.02 * speed.max(), u, np.nan)
        axes.streamplot(
            even[0],
            even[1],
            np.ma.masked_invalid(u / speed.max()),
            np.ma.masked_invalid(v / speed.max()),
            arrowsize=0.7,
            **style,
        )

    def frame(self, axes: Axes) -> None:
        (x, y), labels = self.lines, self._labels
        axes.set(xlabel=labels[0], ylabel=labels[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def panels(
    axes: Sequence[Tensor], names: Sequence[str], marks: np.ndarray | None = None
) -> tuple[Figure, list[tuple[Axes, Plane]]]:
    """One for each pair of variables."""
    marks = np.zeros((0, len(axes))) if marks is None else marks
    planes = [Plane(axes, names, pair, marks) for pair in itertools.combinations(range(len(axes)), 2)]
    figure = new_figure(2.4 + 3.6 * len(planes), 4.4 if len(planes) == 1 else 3.9)
    return figure, list(zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True))
