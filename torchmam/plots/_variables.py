"""Paths of one, two or many separate variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam.models._base import Model
from torchmam.models._event import Event
from torchmam.plots._canvas import (
    COLOURS,
    SADDLE,
    STATE,
    array,
    dashes,
    legend,
    new_figure,
    variable_labels,
    wants_log,
)
from torchmam.plots._track import Track, draw_action

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CYCLE: dict[str, Any] = {"color": "black", "linewidth": 1.2, "label": "cycle", "zorder": 4}
BARRIER: dict[str, Any] = CYCLE | {"linestyle": "--", "label": "barrier"}
_MOST_LABELS = 20
_WINDING = 12.0  # the length of a path over its extent, from which a thick line would hide its turns


def phase_plane(model: Model, found: list[Track], like: Tensor) -> Figure:
    """One variable: each path in the (phi, theta) plane, over the level sets of `H`."""
    figure = new_figure(8.6, 3.6)
    axes, beside = figure.subplots(1, 2, width_ratios=(1.4, 1))
    curves = [np.hstack([track.path, track.momentum]) for track in found]
    points = np.vstack(curves)
    phi, theta = np.meshgrid(padded(points[:, 0], model._positive), padded(points[:, 1], False, 0.3))
    with torch.no_grad():
        energy = array(model.hamiltonian(like.new_tensor(phi[..., None]), like.new_tensor(theta[..., None])))
    energy = np.ma.masked_invalid(energy)
    limit = float(np.percentile(np.abs(energy.compressed()), 80)) or 1.0
    levels = limit * np.arange(-10, 11) / 10
    filled = axes.contourf(phi, theta, energy, levels, cmap="RdBu_r", alpha=0.45, extend="both")
    figure.colorbar(filled, ax=axes, label="H", pad=0.02, format="%.2g", ticks=levels[::5])
    _draw_curves(axes, found, curves)
    axes.set(xlabel=variable_labels(model, 1)[0], ylabel="momentum θ")
    draw_action(beside, found)
    return figure


def over_flow(model: Model, found: list[Track], like: Tensor, marks: list[Any]) -> Figure:
    """Two variables: each path over the noiseless flow, with cycles and the sets of events."""
    figure = new_figure(8.6, 4.0)
    axes, beside = figure.subplots(1, 2, width_ratios=(1.5, 1))
    loops = [(array(mark.path), CYCLE) for mark in marks if isinstance(mark, LimitCycle)]
    loops += [(track.barrier, BARRIER) for track in found if track.barrier is not None]
    closed = [loop for loop, _ in loops if np.allclose(loop[0], loop[-1], atol=1e-6 * np.ptp(loop))]
    logs = draw_flow(axes, model, np.vstack([*(track.path for track in found), *closed]), like)
    for loop, style in loops:
        axes.plot(*on_axes(tiled(loop, axes), logs).T, **style)
    for event in (mark for mark in marks if isinstance(mark, Event)):
        shown = np.stack(
            np.meshgrid(*(np.linspace(a, b, 200) for a, b in (axes.get_xlim(), axes.get_ylim()))), -1
        )
        values = array(event._on(model)(like.new_tensor(np.where(logs, 10.0 ** (shown * logs), shown))))
        inside = np.ma.masked_invalid(values - event.level)
        if inside.max() > 0:
            axes.contourf(
                shown[..., 0], shown[..., 1], inside, [0, inside.max()], colors=[COLOURS[2]], alpha=0.2
            )
            axes.fill([], [], color=COLOURS[2], alpha=0.2, label="event")
    _draw_curves(axes, found, [on_axes(track.path, logs) for track in found])
    draw_action(beside, found)
    return figure


def series(model: Model, found: list[Track]) -> Figure:
    """Many variables: a column for each path, with every variable and momentum along it."""
    figure = new_figure(4.0 * len(found) + 1.2, 6.4)
    panels = figure.subplots(3, len(found), sharex="col", squeeze=False, height_ratios=(1.6, 1.2, 1))
    names = variable_labels(model, found[0].path.shape[1])
    for track, (top, middle, bottom) in zip(found, panels.T, strict=True):
        for axes, values in ((top, track.path), (middle, track.momentum)):
            for index, name in enumerate(names):
                axes.plot(
                    track.along, values[:, index], f"C{index % 10}", linestyle=dashes(index // 10), label=name
                )
            track.mark_nucleus(axes)
        present = track.path[
            :, track.path.any(0)
        ]  # a species that stays at zero must not rule out a log axis
        top.set(title=track.label, yscale="log" if wants_log(model, present) else "linear")
        top.set_ylabel("concentration" if model._positive else "φ")
        middle.set_ylabel("momentum θ")
        draw_action(bottom, [track], labelled=False)
    if len(names) <= _MOST_LABELS:
        legend(panels[0, 0], on=figure, loc="outside right upper")
    return figure


def draw_flow(axes: Axes, model: Model, points: np.ndarray, like: Tensor) -> np.ndarray:
    """Streamlines and speed around `points (K, 2)`. Returns which axes show a logarithm, `(2,)`."""
    logs = np.array([wants_log(model, values) for values in points.T])
    shown = on_axes(points, logs)
    # A path along one axis has no extent in the other, which then borrows its range.
    spans = np.ptp(shown, axis=0)
    least = np.where(spans > 1e-6 * spans.max(), 0.0, 0.6 * spans.max())
    x, y = (padded(shown[:, i], model._positive and not logs[i], least=least[i]) for i in range(2))
    mesh = np.stack(np.meshgrid(x, y), -1)
    mesh[..., logs] = 10 ** mesh[..., logs]
    drift = array(model.drift(like.new_tensor(mesh)))
    drift[..., logs] /= np.log(10) * mesh[..., logs]
    u, v = np.ma.masked_invalid(drift).transpose(2, 0, 1)
    speed = np.ma.sqrt(np.ma.hypot(u / np.ptp(x), v / np.ptp(y)))
    shade = {"cmap": "Greys", "vmin": 0, "vmax": 3.5 * speed.max(), "interpolation": "bilinear"}
    axes.imshow(speed, extent=(x[0], x[-1], y[0], y[-1]), origin="lower", aspect="auto", **shade)
    axes.streamplot(x, y, u, v, color="0.55", linewidth=0.5, density=0.9, arrowsize=0.7)
    names = [
        f"log₁₀ {name}" if log else name for name, log in zip(variable_labels(model, 2), logs, strict=True)
    ]
    axes.set(xlabel=names[0], ylabel=names[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return logs


def tiled(loop: np.ndarray, axes: Axes) -> np.ndarray:
    """A cycle that runs along an angle, repeated across the panel."""
    turn, limits = loop[-1] - loop[0], np.array([axes.get_xlim(), axes.get_ylim()])
    axis = int(np.abs(turn).argmax())
    if abs(turn[axis]) < np.pi:
        return loop
    first, last = np.sort((limits[axis] - loop[0, axis]) / turn[axis])
    return np.vstack([loop + count * turn for count in range(int(first) - 2, int(last) + 2)])


def on_axes(points: np.ndarray, logs: np.ndarray) -> np.ndarray:
    shown = points.copy()
    shown[..., logs] = np.log10(points[..., logs])
    return shown


def _draw_curves(axes: Axes, found: list[Track], curves: list[np.ndarray]) -> None:
    for index, (track, curve) in enumerate(zip(found, curves, strict=True)):
        # Later paths are dashed, since a gradient system takes the same route both ways.
        length = np.linalg.norm(np.diff(curve, axis=0) / np.ptp(curve, axis=0).clip(1e-300), axis=1).sum()
        axes.plot(
            *curve.T, color=track.colour, linewidth=2.2 if length < _WINDING else 0.9, linestyle=dashes(index)
        )
        tail, head = track.sample(curve, track.along[-1] * np.array([0.3, 0.31]))
        arrow = {"arrowstyle": "-|>", "color": track.colour, "mutation_scale": 20, "linewidth": 0}
        axes.annotate("", head, tail, arrowprops=arrow)
        axes.plot(*curve[[0, -1]].T, label="ends", **STATE)
        if track.nucleus is not None:
            axes.plot(*curve[track.nucleus], label="nucleus", **SADDLE)
    legend(axes)


def padded(values: np.ndarray, positive: bool, margin: float = 0.18, least: float = 0.0) -> np.ndarray:
    """Evenly spaced values that cover `values` with room to spare."""
    room = max(margin * float(np.ptp(values)), 0.5 * least) or 1.0
    low = values.min() - room
    return np.linspace(max(low, 0.0) if positive else low, values.max() + room, 80)
