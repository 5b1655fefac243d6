"""Integral curves of a vector field that is known on a mesh: the flow, and best paths run backwards."""

from __future__ import annotations

import numpy as np

from torchmam._analysis.landscapes.attractors import in_cells
from torchmam._analysis.landscapes.space import Axes

UNSETTLED = -2  # the label of a curve that goes on for ever; one that leaves the mesh has -1
_MOST_LENGTHS = 200  # times the mesh's own, after which a curve counts as never settling
_STALLS = 12  # fixed points that one best path may pass


class MeshField:
    """`vectors (*shape, d)`, NaN outside the model's domain. Curves end on `goals`, flat indices."""

    def __init__(self, axes: Axes, vectors: np.ndarray, goals: list[np.ndarray]) -> None:
        self.axes, self._shape = axes, (*vectors.shape[:-1], 1)[:3]
        field = np.zeros((*vectors.shape[:-1], 3))
        for index, axis in enumerate(axes):
            cells = np.gradient(axis).reshape(-1, *[1] * (len(axes) - 1 - index))
            field[..., index] = vectors[..., index] / cells
        self._field, self._labels = field.reshape(*self._shape, 3), np.zeros(self._shape, np.int32)
        for label, goal in enumerate(goals, 1):
            self._labels.flat[goal] = label

    def fill(self, order: np.ndarray) -> np.ndarray:
        """The label of every node. Curves are short if `order`, of flat indices, goes against the field."""
        order = order[self._labels.flat[order] == 0]
        self._follow(np.stack(np.unravel_index(order, self._shape), -1).astype(float), 0, spread=True)
        return self._labels.reshape([len(axis) for axis in self.axes])

    def labels(self, points: np.ndarray) -> np.ndarray:
        """For `points (P, d)`, the number of the goal that each reaches, from 1."""
        return self._follow(self._cells(points), 0)[0]

    def trails(self, points: np.ndarray, lengths: float) -> tuple[np.ndarray, np.ndarray]:
        """The labels, and `(P, K, d)`: the curves for this many lengths of the mesh, padded with NaN."""
        labels, trails = self._follow(self._cells(points), int(lengths * max(self._shape)))
        columns = [np.interp(trails[..., i], np.arange(len(axis)), axis) for i, axis in enumerate(self.axes)]
        return labels, np.stack(columns, -1)

    def descent(self, point: np.ndarray, value: np.ndarray) -> np.ndarray | None:
        """`(K, d)`, from `point` to a goal. Where the field stalls, as at a saddle, it steps down `value`."""
        parts = [point[None]]
        for attempt in range(_STALLS):
            if attempt or self._is_near_rest(point):
                index = in_cells(self.axes, parts[-1][-1:])[0].round().astype(int)
                near = tuple(slice(max(i - 2 - attempt, 0), i + 3 + attempt) for i in index)
                lowest = np.unravel_index(value[near].argmin(), value[near].shape)
                places = zip(self.axes, near, lowest, strict=True)
                parts.append(np.array([[axis[cut][i] for axis, cut, i in places]]))
            (label,), (trail,) = self.trails(parts[-1][-1:], _MOST_LENGTHS)
            trail = trail[np.isfinite(trail[:, 0])]
            if label > 0:
                return np.concatenate([*parts, trail[1:]])
            heights = value[tuple(in_cells(self.axes, trail).round().astype(int).T)]
            parts.append(trail[: heights.argmin() + 1])
        return None

    def _is_near_rest(self, point: np.ndarray) -> bool:
        first = self._cells(point[None])[0].astype(int)
        corners = self._field[tuple(slice(i, i + 2) for i in first)].reshape(-1, 3)
        return bool(((corners.min(0) <= 0) & (corners.max(0) >= 0)).all())

    def _cells(self, points: np.ndarray) -> np.ndarray:
        return np.pad(in_cells(self.axes, points), ((0, 0), (0, 3 - len(self.axes))))

    def _follow(
        self, starts: np.ndarray, kept: int, *, spread: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        from torchmam._analysis.landscapes.kernels import follow

        trails, steps = np.full((len(starts), kept, 3), np.nan), 2 * _MOST_LENGTHS * max(self._shape)
        return follow(self._field, self._labels, np.ascontiguousarray(starts), trails, steps, spread), trails
