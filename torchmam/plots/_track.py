"""A result prepared for drawing: plain arrays along one coordinate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmam._errors import InputError
from torchmam._problem.result import Result
from torchmam.models._base import Model
from torchmam.plots._canvas import MARK, SADDLE, array, caption, colour, dashes, legend, spatial_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Track:
    label: str
    colour: str
    axis: str  # what `along` measures
    symbol: str  # "t" or "s"
    along: np.ndarray  # (K,), strictly rising: time if the duration is fixed, otherwise arclength
    path: np.ndarray  # (K, n)
    momentum: np.ndarray  # (K, n)
    spent: np.ndarray  # (K,), the action so far
    nucleus: int | None  # the index of the saddle
    barrier: np.ndarray | None  # (L, n), the unstable cycle that it crosses
    result: Result

    def sample(self, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        """`values (K, n)` at the positions `at (L,)`: `(L, n)`."""
        place = np.interp(at, self.along, np.arange(len(self.along)))
        left = np.minimum(place.astype(int), len(self.along) - 2)
        return values[left] + (place - left)[:, None] * (values[left + 1] - values[left])

    def mark_nucleus(self, axes: Axes, **style: Any) -> None:
        if self.nucleus is not None:
            axes.axvline(self.along[self.nucleus], label="nucleus", **MARK | style)


def tracks(model: Model, results: Result | Iterable[Result] | Mapping[Any, Result]) -> list[Track]:
    """A track for each result that has a path: an impossible transition has none."""
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Result) else list(results)
        results = {f"path {i + 1}" if len(listed) > 1 else "path": result for i, result in enumerate(listed)}
    found = []
    for index, (name, result) in enumerate(results.items()):
        if not isinstance(result, Result):
            raise InputError(f"expected results of minimize_action, not a {type(result).__name__}")
        if model._size not in (None, result.path.shape[-1]):
            raise InputError(f"the model has {model._size} variables, the path {result.path.shape[-1]}")
        drawable = result.action.isfinite() and result.path.isfinite().all()
        if drawable and (result.path != result.path[0]).any():
            found.append(_track(model, result, caption(name), colour(index)))
    return found


def _track(model: Model, result: Result, label: str, ink: str) -> Track:
    path = array(result.path)
    # Separate variables may have any units, so each counts in proportion to its own range.
    span = np.ptp(path, axis=0)
    scaled = path if spatial_grid(model) else path / np.maximum(span, 1e-6 * span.max())
    if result.duration is None and not model._timed:
        along = np.append(0.0, np.linalg.norm(np.diff(scaled, axis=0), axis=1).cumsum())
        units = "" if scaled is path or path.shape[1] == 1 else "\n(each variable in units of its range)"
        along, axis, symbol = along / along[-1], f"s = arclength / total{units}", "s"
    else:
        along, axis, symbol = array(result.time), "time t", "t"
    keep = np.append(True, np.diff(along) > 0)
    nucleus = None
    if result.saddle is not None:
        nucleus = int(np.linalg.norm(path[keep] - array(result.saddle), axis=1).argmin())
    label = f"{label}: S = {result.action.item():.5g}" + ("" if result.converged else " (not converged)")
    barrier = None if result.barrier is None else array(result.barrier.path)
    momentum, spent = array(result.momentum), array(result.cumulative_action)
    return Track(
        label,
        ink,
        axis,
        symbol,
        along[keep],
        path[keep],
        momentum[keep],
        spent[keep],
        nucleus,
        barrier,
        result,
    )


def draw_action(axes: Axes, found: list[Track], *, labelled: bool = True) -> None:
    """The action spent along each path, with its nucleus."""
    for index, track in enumerate(found):
        axes.plot(track.along, track.spent, color=track.colour, linestyle=dashes(index), label=track.label)
    for track in found:
        if track.nucleus is not None:
            axes.plot(track.along[track.nucleus], track.spent[track.nucleus], label="nucleus", **SADDLE)
    axes.set(xlabel=found[0].axis, ylabel="action spent")
    axes.margins(x=0)
    if labelled:
        if len(found) > 2:  # many curves leave no corner free
            axes.set_ylim(top=axes.get_ylim()[1] * (1.1 + 0.1 * len(found)))
        legend(axes)
