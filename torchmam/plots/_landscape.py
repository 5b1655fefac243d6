"""States, the network between them, and the global quasipotential."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.results import Quasipotential
from torchmam._analysis.landscapes.map_result import QuasipotentialMap
from torchmam._analysis.landscapes.points import QuasipotentialPoints
from torchmam._analysis.network import StateNetwork
from torchmam._analysis.states import States
from torchmam.models._base import Model
from torchmam.plots import _canvas as canvas
from torchmam.plots._canvas import SADDLE, STATE, array, colour, expect, legend, literal, new_figure
from torchmam.plots._cycles import attractors
from torchmam.plots._maps import contours
from torchmam.plots._variables import draw_flow, on_axes, padded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SADDLES = 6
_MOST_NAMED = 24


def stable_states(model: Model, states: States) -> Figure:
    """States and saddles: on the drift of one variable, over the flow of two, or variable by variable."""
    expect(states, States)
    if states.cycles:
        return attractors(model, states)
    points = torch.cat([torch.stack(list(states.values())), states.saddles])
    figure = new_figure(6.4, 4.0)
    axes, values, grid = figure.subplots(), array(points), canvas.spatial_grid(model)
    cells = values.reshape(len(values), grid.components, -1) if grid else values[..., None]
    if np.ptp(cells, axis=-1).max() > 1e-8 * np.abs(cells).max() or cells.shape[1] > 1 + (grid is None):
        _profiles(axes, model, states, values)
    elif cells.shape[1] == 1:
        _mark(axes, states, _draw_drift(axes, model, cells[:, 0, 0], points))
    else:
        _mark(axes, states, on_axes(values, draw_flow(axes, model, values, points)))
    legend(axes, on=figure, loc="outside right upper")  # inside, it could cover a state
    return figure


def state_network(result: StateNetwork) -> Figure:
    """Each state's potential with the barriers out of it, and the matrix of actions."""
    expect(result, StateNetwork)
    names, level, action = [*map(literal, result.states)], array(result.potential), array(result.action)
    figure = new_figure(9.2, 3.9)
    axes, beside = figure.subplots(1, 2, width_ratios=(1.3, 1))
    joined = np.isfinite(action) & ~np.eye(len(names), dtype=bool)
    s = np.linspace(0, 1, 41)
    for i, j in np.argwhere(joined & np.isfinite(level)[:, None]):
        way = {"color": colour(int(i > j)), "label": "to a lower state" if i > j else "to a higher state"}
        axes.plot(i + s * (j - i) / 2, level[i] + action[i, j] * np.sin(np.pi * s / 2) ** 2, **way)
    axes.plot(np.where(np.isfinite(level), level, np.nan), label="potential", **STATE)
    axes.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 6))
    axes.set_ylabel("potential, and potential + action")
    axes.margins(0.08, 0.1)
    legend(axes)
    image = beside.imshow(np.ma.masked_where(~joined, action), cmap="Blues", vmin=0)
    for i, j in np.argwhere(joined) if len(names) <= 8 else ():
        ink = "white" if action[i, j] > 0.6 * action[joined].max() else "black"
        beside.text(j, i, f"{action[i, j]:.4g}", ha="center", va="center", color=ink, fontsize="small")
    beside.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 4))
    beside.set_yticks(range(len(names)), names)
    beside.set(xlabel="to", ylabel="from")
    figure.colorbar(image, ax=beside, label="action", pad=0.02)
    return figure


def quasipotential(
    result: Quasipotential | QuasipotentialMap | QuasipotentialPoints, paths: Any = None
) -> Figure:
    """`V(x)` and its slope, or contours under the flow, the states, the saddles and the best paths to them.

    In three variables each panel shows the least value along the third. `paths`, results or arrays of
    states, replace those of the map.
    """
    if isinstance(result, QuasipotentialMap | QuasipotentialPoints):
        return contours(result, paths)
    expect(result, Quasipotential)
    figure = new_figure(8.2, 3.4)
    order = array(result.x).argsort()
    curves = {"quasipotential V": result.value, "momentum θ = dV/dx": result.momentum}
    for axes, (label, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.plot(array(result.x)[order], np.ma.masked_invalid(array(values)[order]), color=colour(1))
        axes.set(xlabel="x", ylabel=label)
        axes.margins(x=0)
    return figure


def _draw_drift(axes: Axes, model: Model, roots: np.ndarray, like: Tensor) -> np.ndarray:
    """The drift of one variable, or of a uniform field. Returns where the fixed points are drawn."""
    x = padded(roots, model._positive)
    drift = model.drift(like.new_tensor(x)[:, None].repeat(1, like.shape[-1]))[:, 0]
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.plot(x, array(drift), color=colour(1))
    name = canvas.component_labels(model, 1)[0]
    axes.set(xlabel=name if like.shape[-1] == 1 else f"uniform {name}", ylabel="drift", xlim=(x[0], x[-1]))
    return np.stack([roots, 0 * roots], -1)


def _mark(axes: Axes, states: States, points: np.ndarray) -> None:
    axes.plot(*points[: len(states)].T, label="stable", **STATE)
    if len(states.saddles):
        axes.plot(*points[len(states) :].T, label="unstable", **SADDLE)
    for name, point in zip(states, points, strict=False):
        axes.annotate(literal(name), tuple(point), (5, 6), textcoords="offset points")


def _profiles(axes: Axes, model: Model, states: States, values: np.ndarray) -> None:
    grid = canvas.spatial_grid(model)
    names = canvas.variable_labels(model, values.shape[1])
    if grid and np.allclose(values, values[:, :: grid.cells].repeat(grid.cells, 1), atol=0):
        values, names = values[:, :: grid.cells], canvas.component_labels(model, grid.components)
    few = len(names) <= _MOST_NAMED
    for index, (name, state) in enumerate(zip(states, values, strict=False)):
        axes.plot(state, "o-" if few else "-", color=colour(index), label=literal(name))
    for state in values[len(states) :][:_MOST_SADDLES]:
        axes.plot(state, "s:" if few else ":", color="0.3", markerfacecolor="white", label="unstable")
    if few:
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
    axes.set(xlabel="" if few else "variable", ylabel="concentration" if model._positive else "φ")
    axes.set_yscale("log" if canvas.wants_log(model, values) else "linear")
