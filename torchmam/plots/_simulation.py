"""Simulated runs and escape times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchmam._analysis.laws.result import Rate
from torchmam._analysis.simulation.results import EscapeTimes, Trajectories
from torchmam.models._base import Model
from torchmam.plots import _canvas as canvas
from torchmam.plots._canvas import array, colour, expect, legend, new_figure
from torchmam.plots._rates import draw_law

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_MOST_RUNS = 8


def trajectories(model: Model, result: Trajectories) -> Figure:
    """The first few variables against time. A field shows its spatial mean, and a map of its first run."""
    expect(result, Trajectories)
    time, states, grid = array(result.time), array(result.states), canvas.spatial_grid(model)
    if grid:
        fields = states.reshape(*states.shape[:2], grid.components, -1)
        components = canvas.component_labels(model, grid.components)
        states, names = fields.mean(-1), [f"mean {name}" for name in components]
    else:
        names = canvas.variable_labels(model, states.shape[-1])
    names = names[:_MOST_PANELS]
    mapped = grid is not None and len(grid.shape) == 1
    figure = new_figure(6.4, 1.3 + 1.6 * (len(names) + mapped))
    panels = figure.subplots(len(names) + mapped, sharex=True, squeeze=False)[:, 0]
    for axes, name, values in zip(panels, names, states.T, strict=False):
        for index, course in enumerate(values.T[:_MOST_RUNS]):
            axes.plot(time, course, color=colour(index), linewidth=0.8)
        if len(states) > _MOST_RUNS:
            axes.plot(time, values.mean(1), color="black", linewidth=2, label=f"mean of {len(states)} runs")
        axes.set(ylabel=name, xlim=(time[0], time[-1]))
    if grid and mapped:
        extent = (time[0], time[-1], 0, grid.lengths[0])
        image = panels[-1].imshow(fields[0, :, 0].T, extent=extent, aspect="auto", origin="lower")
        figure.colorbar(image, ax=panels[-1], label=f"{components[0]}, first run", pad=0.02, aspect=12)
        panels[-1].set_ylabel("site" if grid.lengths == grid.shape else "x")
    panels[0].set_title(
        "noiseless flow" if result.method == "flow" else _size_label(result.method, result.size)
    )
    panels[-1].set_xlabel("time t")
    legend(panels[0])
    return figure


def escape_times(result: EscapeTimes, action: Rate | float | None = None) -> Figure:
    """Mean times against the size, with the line that a `Rate` predicts, in which nothing is fitted.

    A bare `action` gives only the slope, so the height of its line is fitted.
    """
    expect(result, EscapeTimes)
    figure = new_figure(5.2, 3.8)
    axes = figure.subplots()
    size, mean, (low, high) = array(result.size), array(result.mean), array(result.interval).T
    seen = np.isfinite(mean) & np.isfinite(high)
    if seen.any():
        label = f"simulation, {result.confidence:.0%} interval"
        label += "" if result.slope is None else f": slope {result.slope:.3g}"
        bars = [(mean - low)[seen], (high - mean)[seen]]
        axes.errorbar(size[seen], mean[seen], bars, fmt="o", color=colour(1), capsize=3, label=label)
    if not seen.all():
        axes.plot(size[~seen], low[~seen], "^", color=colour(1), fillstyle="none", label="lower bound")
    if isinstance(action, Rate):
        sizes = (0.95 * size.min(), 1.05 * size.max())
        draw_law(axes, action, sizes, colour(0), label=f"predicted, with no fit: slope {action.action:.4g}")
    elif action is not None and seen.sum() > 1:
        slope, ends = float(action), np.array([size[seen].min(), size[seen].max()])
        height = (np.log(mean[seen]) - slope * size[seen]).mean()
        axes.plot(ends, np.exp(height + slope * ends), color=colour(0), label=f"action: slope {slope:.4g}")
    axes.set(xlabel=_size_label(result.method), ylabel="mean escape time", yscale="log")
    legend(axes)
    return figure


def _size_label(method: str, size: float | None = None) -> str:
    return ("Ω" if method == "gillespie" else "1/ε") + ("" if size is None else f" = {size:g}")
