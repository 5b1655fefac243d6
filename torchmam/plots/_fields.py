"""Paths of fields: maps over (s, x) in one dimension, snapshots in two, and slices in three."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchmam.models._base import Model
from torchmam.models._grid import Grid
from torchmam.plots._canvas import component_labels, new_figure
from torchmam.plots._track import Track, draw_action

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COMPONENTS = 4
_SNAPSHOTS = 7


class _Layer(NamedTuple):
    name: str
    values: np.ndarray  # (L, *grid.shape)
    style: dict[str, Any]


def ribbons(model: Model, grid: Grid, found: list[Track]) -> Figure:
    """A column for each path: the field, its momentum and the action density, then the action spent."""
    rows = 2 * min(grid.components, _MOST_COMPONENTS) + 2
    figure = new_figure(4.2 * len(found), 1.75 * rows + 0.4)
    panels = figure.subplots(rows, len(found), sharex="col", squeeze=False)
    for track, column in zip(found, panels.T, strict=True):
        at = np.linspace(track.along[0], track.along[-1], 300)
        shift = _centring(grid, _nucleus(track))
        limits, position = _positions(grid, shift[0])
        for axes, layer in zip(column, _layers(model, grid, track, at), strict=False):
            extent = (at[0], at[-1], *limits)
            values = np.roll(layer.values, shift, 1).T
            image = axes.imshow(values, extent=extent, aspect="auto", interpolation="bilinear", **layer.style)
            figure.colorbar(image, ax=axes, label=layer.name, pad=0.02, aspect=12)
            track.mark_nucleus(axes, color="white" if layer.style["cmap"] == "viridis" else "black")
            axes.set_ylabel(position)
        draw_action(column[-1], [track], labelled=False)
        if track.nucleus is not None:
            spot = track.along[track.nucleus], track.spent[track.nucleus]
            side, offset = ("left", 5) if spot[0] < 0.7 * at[-1] else ("right", -12)
            column[-1].annotate("nucleus", spot, (offset, -13), textcoords="offset points", ha=side)
        column[0].set_title(track.label)
    return figure


def snapshots(model: Model, grid: Grid, found: list[Track]) -> Figure:
    """For each path, pictures of the same three quantities at a few points, the nucleus among them."""
    planes = _planes(grid)
    count = min(grid.components, _MOST_COMPONENTS)
    rows = (len(planes) + 1) * count + 1
    ratio = float(np.clip(grid.lengths[1] / grid.lengths[0], 0.4, 2.5))
    heights = [1.2 * ratio * rows + 0.6] * len(found) + [2.0]
    figure = new_figure(1.2 * _SNAPSHOTS + 1.2, sum(heights))
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for track, part in zip(found, parts, strict=False):
        at, titles = _moments(track)
        panels, layers = part.subplots(rows, _SNAPSHOTS), _layers(model, grid, track, at)
        views = [
            (layer, plane) for k, layer in enumerate(layers) for plane in planes[: None if k < count else 1]
        ]
        for row, (layer, plane) in zip(panels, views, strict=True):
            pictures = _pictures(grid, layer.values, _nucleus(track), plane)
            shape = float(np.clip(grid.lengths[plane[1]] / grid.lengths[plane[0]], 0.4, 2.5))
            for axes, picture in zip(row, pictures, strict=True):
                image = axes.imshow(picture.T, extent=(0, 1, 0, shape), **layer.style)
                axes.set(xticks=[], yticks=[])
            row[0].set_ylabel(f"{'xyz'[plane[0]]}–{'xyz'[plane[1]]} slice" if len(planes) > 1 else "")
            part.colorbar(image, ax=row, label=layer.name, pad=0.01, aspect=10)
        for axes, title in zip(panels[0], titles, strict=True):
            axes.set_title(title, fontsize="medium", fontweight="bold" if title == "nucleus" else None)
        part.suptitle(track.label)
    draw_action(parts[-1].subplots(), found)
    return figure


def sketched_row(grid: Grid, path: np.ndarray) -> np.ndarray:
    """The first component at a few even steps along `path (M + 1, n)`, side by side in one picture."""
    length = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]), axis=1).cumsum()
    states = path[np.searchsorted(length, np.linspace(0, length[-1], _SNAPSHOTS)).clip(0, len(path) - 1)]
    fields = states.reshape(_SNAPSHOTS, -1, *grid.shape)[:, 0]
    pictures = _pictures(grid, fields, states[1] - states[0], (0, 1))
    return (
        np.pad(pictures, ((0, 0), (0, 1 + grid.shape[0] // 20), (0, 0)), constant_values=np.nan)
        .reshape(-1, grid.shape[1])
        .T
    )


def _planes(grid: Grid) -> list[tuple[int, int]]:
    return [(0, 1), (0, 2), (1, 2)] if len(grid.shape) == 3 else [(0, 1)]


def _pictures(grid: Grid, fields: np.ndarray, change: np.ndarray, plane: tuple[int, int]) -> np.ndarray:
    """`fields (L, *shape)` in a plane through the centre of `change (n,)`, rolled to the middle."""
    centre, axes = _centre(grid, change), tuple(range(len(grid.shape)))
    shift = _centring(grid, change)
    cut = tuple(slice(None) if axis in plane else centre[axis] for axis in axes)
    return np.roll(fields[:, *cut], [shift[axis] for axis in plane], (1, 2))


def _moments(track: Track) -> tuple[np.ndarray, list[str]]:
    """Where to take snapshots, and their titles. Most of the action goes before the nucleus, so half do."""
    first, last = track.along[0], track.along[-1]
    peak = None if track.nucleus is None else track.along[track.nucleus]
    if peak is None or peak in (first, last):
        at = np.linspace(first, last, _SNAPSHOTS)
    else:
        at = np.interp(np.arange(_SNAPSHOTS), [0, _SNAPSHOTS // 2, _SNAPSHOTS - 1], [first, peak, last])
    return at, ["nucleus" if value == peak else f"{track.symbol} = {value:.2g}" for value in at]


def _layers(model: Model, grid: Grid, track: Track, at: np.ndarray) -> list[_Layer]:
    def fields(values: np.ndarray) -> np.ndarray:
        return track.sample(values, at).reshape(len(at), -1, *grid.shape).swapaxes(0, 1)

    names = component_labels(model, grid.components)[:_MOST_COMPONENTS]
    layers = [
        _Layer(
            name, values, {"cmap": "viridis", "origin": "lower", "vmin": values.min(), "vmax": values.max()}
        )
        for name, values in zip(names, fields(track.path), strict=False)
    ]
    momenta = zip(names, fields(track.momentum), strict=False)
    layers += [_signed("θ" if len(names) == 1 else f"θ of {name}", values) for name, values in momenta]
    return [
        *layers,
        _signed("action density", action_density(grid, track, at).reshape(len(at), *grid.shape), "PuOr_r"),
    ]


def action_density(grid: Grid, track: Track, at: np.ndarray) -> np.ndarray:
    """`theta . dphi/ds` at the places `at`, `(L, cells)`. Its integral over `s` and space is the action.

    At a fixed duration the Lagrangian also has `-H`, which belongs to no cell and is spread evenly.
    """
    # Differences over a fixed window, since the points of a path crowd at the saddle.
    reach = 2e-3 * (track.along[-1] - track.along[0])
    low, high = (np.clip(at + step, track.along[0], track.along[-1]) for step in (-reach, reach))

    def rate(values: np.ndarray) -> np.ndarray:
        return (track.sample(values, high) - track.sample(values, low)) / (high - low)[:, None]

    density = (
        (track.sample(track.momentum, at) * rate(track.path)).reshape(len(low), grid.components, -1).sum(1)
    )
    if track.symbol == "t":
        volume = grid.cell_volume * grid.cells
        density += rate(track.spent[:, None]) / volume - density.mean(1, keepdims=True)
    return density


def _signed(name: str, values: np.ndarray, colours: str = "RdBu_r") -> _Layer:
    limit = float(np.nanmax(np.abs(values), initial=0.0)) or 1.0
    return _Layer(name, values, {"cmap": colours, "origin": "lower", "vmin": -limit, "vmax": limit})


def _centre(grid: Grid, change: np.ndarray) -> tuple[int, ...]:
    """The cell at the heart of what has changed, or of what has not if that is the smaller part."""
    size = np.abs(change).reshape(grid.components, *grid.shape).sum(0)
    if np.ptp(size) <= 1e-3 * size.max():
        return tuple(count // 2 for count in grid.shape)
    return tuple(
        map(
            int,
            np.unravel_index(
                size.argmax() if len(grid.shape) == 1 else np.abs(size - np.median(size)).argmax(), grid.shape
            ),
        )
    )


def _centring(grid: Grid, change: np.ndarray) -> tuple[int, ...]:
    """The roll along each axis that brings a nucleus to the middle of a periodic domain."""
    places = zip(grid.shape, _centre(grid, change), strict=True)
    return tuple((count // 2 - index) * (grid.boundary == "periodic") for count, index in places)


def _nucleus(track: Track) -> np.ndarray:
    return track.path[len(track.path) // 2 if track.nucleus is None else track.nucleus] - track.path[0]


def _positions(grid: Grid, roll: int) -> tuple[tuple[float, float], str]:
    """The limits and the label of the axis after that roll. A rolled ring is measured from its middle."""
    (length,), (step,), name = grid.lengths, grid.spacing, "site" if grid.lengths == grid.shape else "x"
    low = -0.5 * step if grid.boundary == "periodic" else 0.0
    if roll:
        low -= grid.cells // 2 * step
        middle = (grid.cells // 2 - roll) * step
        name = f"{name} − {middle:.3g}" if middle else name
    return (low, low + length), name
