"""Phase diagrams: scans, critical values and transition lines."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmam._analysis.diagrams.results import CriticalValue, Scan, TransitionLine
from torchmam.plots._canvas import COLOURS, MARK, array, dashes, expect, legend, literal, new_figure, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WAYS = ("low → high", "high → low")
# A phase has the colour of the transition that leads to it.
_LONE = {"low": "#4A97C4", "high": "#E08A47"}
_PALE = {"low": "#C9E0EE", "high": "#F6DCC7", "both": "#C7EAE0"}
_OTHER = {"one state": "#BBBBBB", "no state": "#FFFFFF", "many states": "#E6C9DA", "failed": "#444444"}
_OTHER["unsolved"] = "#F0E442"


def scan(result: Scan) -> Figure:
    """Both actions against one parameter, or the phase diagram and both actions over two."""
    expect(result, Scan)
    values = [array(axis) for axis in result.parameters.values()]
    order = np.ix_(*(np.argsort(axis) for axis in values))
    ways = (f"to {literal(result.event)}",) if result.event else _WAYS
    kinds = [
        _kind(*point, "solved" if result.event else "two states")
        for point in zip(result.status, result.phase, strict=True)
    ]
    palette = dict(sorted(set(kinds)))
    codes = np.reshape([list(palette).index(label) for label, _ in kinds], result.shape)[order]
    action = array(result.action.nan_to_num(np.nan, np.nan))[order]
    named = [(symbol(name), np.sort(axis)) for name, axis in zip(result.parameters, values, strict=True)]
    named = [item for item in named if len(item[1]) > 1] or named[:1]
    shape = [len(axis) for _, axis in named]
    if len(named) == 2:
        return _maps(named, action.reshape(*shape, 2), codes.reshape(shape), palette, ways)
    prefactor = None
    if result.prefactor is not None and (result.prefactor > 0).any():
        prefactor = array(result.prefactor)[order].reshape(-1, 2)
    return _curves(named, action.reshape(-1, 2), codes.reshape(shape), palette, prefactor, ways)


def critical_value(result: CriticalValue) -> Figure:
    """The actions at the values that the search tried, and where they cross."""
    expect(result, CriticalValue)
    figure = new_figure(5.2, 3.8)
    axes, samples, name = figure.subplots(), array(result.samples), symbol(result.parameter)
    samples = samples[np.argsort(samples[:, 0])]
    _draw_actions(axes, samples[:, 0], np.where(np.isfinite(samples[:, 1:]), samples[:, 1:], np.nan))
    axes.axvline(result.value, label=f"{name} = {result.value:.7g} ± {result.error_estimate:.0e}", **MARK)
    shown = samples[:, 0]
    if result.coexistence is not None and np.isfinite(result.coexistence):
        axes.axvline(result.coexistence, color=COLOURS[2], label=_equal_rates(result.noise))
        shown = np.append(shown, result.coexistence)
    reach = np.abs(shown - result.value).max() or 0.1 * abs(result.value) or 1.0
    low = min(shown.min() - 0.05 * reach, result.value - 0.3 * reach)
    high = max(shown.max() + 0.05 * reach, result.value + 0.3 * reach)
    # The search often comes from one side only, and the tangents show the crossing from the other.
    ends = result.value + 0.3 * reach * np.array([-1.0, 1.0])
    level = (result.up.action + result.down.action).item() / 2
    for slope, ink in zip(result._slopes, COLOURS, strict=False):
        axes.plot(ends, level + slope * (ends - result.value), ":", color=ink)
    if result._slopes:
        axes.plot([], [], ":", color="0.3", label="tangents at the crossing")
    for edge, phase in ((low, result.below), (high, result.above)):
        axes.axvspan(
            edge, result.value, color=_PALE[phase], linewidth=0, zorder=0, label=f"{phase} is stable"
        )
    axes.set(xlabel=name, ylabel="action", xlim=(low, high))
    legend(axes)
    return figure


def transition_line(result: TransitionLine) -> Figure:
    """The line with the stable phase on each side, and the barrier along it."""
    expect(result, TransitionLine)
    figure = new_figure(8.6, 3.8)
    axes, beside = figure.subplots(1, 2, width_ratios=(1.4, 1))
    order = np.argsort(array(result.values))
    x, y, error = (array(part)[order] for part in (result.values, result.critical, result.error_estimate))
    below, status = np.array(result.below)[order], np.array(result.status)[order]
    axes.errorbar(x, y, error, color="black", marker="o", markersize=3.5, label="transition")
    if result.coexistence is not None:
        finite = array(result.coexistence)[order]
        axes.plot(x, finite, "s--", color=COLOURS[2], markersize=3.5, label=_equal_rates(result.noise))
    axes.margins(0.02, 0.15)
    bottom, top = axes.get_ylim()
    for under, over in (("low", "high"), ("high", "low")):
        for edge, phase in ((bottom, under), (top, over)) if under in below else ():
            style = {"color": _PALE[phase], "linewidth": 0, "label": f"{phase} is stable"}
            axes.fill_between(x, y, edge, where=below == under, **style)
    for word, marker in (("no crossing", "|"), ("failed", "x"), ("unsolved", ".")):
        if word in status:
            missing = x[status == word]
            axes.plot(missing, 0 * missing + bottom, marker, color="0.3", label=word, clip_on=False)
    beside.plot(x, array(result.action)[order], "o-", color="black", markersize=3.5)
    axes.set(ylabel=symbol(result.parameter), ylim=(bottom, top))
    beside.set(ylabel="action on the line")
    for panel in (axes, beside):
        panel.set(xlabel=symbol(result.along), xscale=_scale(x))
    legend(axes)
    return figure


def _equal_rates(noise: float | None) -> str:
    return f"equal rates at noise {noise:.3g}"


def _kind(status: str, phase: str, plain: str) -> tuple[str, str]:
    """A point's label and colour."""
    if status == "one state" and phase in _LONE:
        return f"only {phase}", _LONE[phase]
    if status == "converged":
        label = "equally stable" if phase == "both" else f"{phase} is stable" if phase else plain
        return label, _PALE.get(phase, "#EEEEEE")
    return status, _OTHER[status]


def _curves(
    named: list[Any],
    action: np.ndarray,
    codes: np.ndarray,
    palette: dict[str, str],
    prefactor: np.ndarray | None,
    ways: Sequence[str],
) -> Figure:
    figure, (name, x) = new_figure(6.4, 3.8 if prefactor is None else 5.6), named[0]
    panels = figure.subplots(1 + (prefactor is not None), sharex=True, squeeze=False)[:, 0]
    axes = panels[0]
    if prefactor is not None:
        _draw_actions(panels[1], x, np.where(prefactor > 0, prefactor, np.nan), ways)
        panels[1].set(ylabel="prefactor", yscale="log")
    _draw_actions(axes, x, action, ways)
    edges, labels = _edges(x), list(palette)
    cuts = [0, *(np.flatnonzero(np.diff(codes)) + 1), len(x)]
    gap = action[:, 0] - action[:, 1]
    for i in np.flatnonzero(gap[:-1] * gap[1:] < 0):  # the colour changes where the curves cross
        edges[i + 1] = x[i] + (x[i + 1] - x[i]) * gap[i] / (gap[i] - gap[i + 1])
    for first, last in pairwise(cuts):
        label = labels[codes[first]]
        style = {"color": palette[label], "alpha": 0.6, "linewidth": 0, "zorder": 0, "label": label}
        axes.axvspan(edges[first], edges[last], **style)
    panels[-1].set_xlabel(name)
    axes.set(ylabel="action", xscale=_scale(x), xlim=(edges[0], edges[-1]))
    legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False)
    return figure


def _maps(
    named: list[Any], action: np.ndarray, codes: np.ndarray, palette: dict[str, str], ways: Sequence[str]
) -> Figure:
    from matplotlib.colors import ListedColormap
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    figure = new_figure(3.5 + 4 * len(ways), 3.9)
    panels = figure.subplots(1, 1 + len(ways), sharex=True, sharey=True)
    (across, x), (upward, y) = named
    cells = {"linewidth": 0, "rasterized": True}
    colours = {"cmap": ListedColormap(list(palette.values())), "vmin": -0.5, "vmax": len(palette) - 0.5}
    panels[0].pcolormesh(_edges(x), _edges(y), codes.T, **colours, **cells)
    handles: list[Any] = [Patch(fc=ink, ec="0.5", lw=0.5, label=label) for label, ink in palette.items()]
    for axes, values, way in zip(panels[1:], action.T, ways, strict=False):
        mesh = axes.pcolormesh(_edges(x), _edges(y), np.ma.masked_invalid(values), **cells)
        figure.colorbar(mesh, ax=axes, label="action", pad=0.02)
        axes.set_title(way)
    gap = (action[..., 0] - action[..., 1]).T
    if (gap > 0).any() and (gap < 0).any():
        for axes, ink in zip(panels, ("black", "white", "white"), strict=True):
            axes.contour(x, y, np.ma.masked_invalid(gap), [0.0], colors=ink, linewidths=1.5)
        handles.append(Line2D([], [], color="black", label="equal actions"))
    for axes in panels:
        axes.set(xlabel=across, xscale=_scale(x), yscale=_scale(y))
    panels[0].set(ylabel=upward, title="phase" if len(ways) > 1 else "status")
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _draw_actions(axes: Axes, x: np.ndarray, action: np.ndarray, ways: Sequence[str] = _WAYS) -> None:
    markers = ({"marker": "o", "markersize": 3.5}, {"marker": "s", "markersize": 6.5, "fillstyle": "none"})
    for index, (values, way, marker) in enumerate(zip(action.T, ways, markers, strict=False)):
        style: dict[str, Any] = marker if len(x) <= 50 else {}
        axes.plot(x, values, color=COLOURS[index], linestyle=dashes(index), label=way, **style)


def _scale(x: np.ndarray) -> str:
    """Logarithmic for sorted values that span a decade, and are more evenly spaced in the logarithm."""
    if len(x) < 3 or x[0] <= 0 or x[-1] < 10 * x[0]:
        return "linear"
    plain, logs = np.diff(x), np.diff(np.log(x))
    return "log" if logs.std() / logs.mean() < 0.5 * plain.std() / plain.mean() else "linear"


def _edges(x: np.ndarray) -> np.ndarray:
    """The limits of the cells around sorted values."""
    if len(x) == 1:
        return x[0] + 0.1 * (abs(x[0]) or 1.0) * np.array([-1.0, 1.0])
    log = _scale(x) == "log"
    at = np.log(x) if log else x
    edges = np.concatenate(
        [[1.5 * at[0] - 0.5 * at[1]], (at[1:] + at[:-1]) / 2, [1.5 * at[-1] - 0.5 * at[-2]]]
    )
    return np.exp(edges) if log else edges
