"""A landscape of two or three variables, as contours and as a surface."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import minimum_filter
from torch import Tensor

from torchmam._analysis.landscapes.map_result import QuasipotentialMap
from torchmam._analysis.landscapes.mesh import within
from torchmam._analysis.landscapes.points import QuasipotentialPoints
from torchmam._checks import as_tensor
from torchmam._errors import ConvergenceError, InputError
from torchmam._problem.result import Result, Results
from torchmam.plots._canvas import SADDLE, STATE, array, colour, expect, legend, literal, new_figure
from torchmam.plots._planes import Plane, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOUR_MAP = "YlGnBu"
_LABEL = "quasipotential V"
_ABOVE_SADDLES = 2.0  # times the highest, where the colours end; the corners of a grid are far higher
_RIM = 1.4  # the same for a surface, whose near wall would hide its wells
_BEYOND = "0.93"
_LEVELS = 20


def contours(result: QuasipotentialMap | QuasipotentialPoints, paths: Any) -> Figure:
    from matplotlib import colormaps

    if isinstance(result, QuasipotentialPoints) and len(result.axes) != 2:
        return _profile(result)
    _require_area(result)
    cycles, states, saddles = _marks(result)
    figure, drawn = panels(result.axes, result.variables, np.vstack([states, saddles]))
    levels, curves = _levels(result, _ABOVE_SADDLES), _paths(result, saddles, paths)
    shades = colormaps[COLOUR_MAP].with_extremes(over=_BEYOND)
    for axes, plane in drawn:
        value = plane.field(array(result.value))
        filled = axes.contourf(*plane.lines, value, levels, cmap=shades, extend="max", alpha=0.8)
        axes.contour(*plane.lines, value, levels, colors="white", linewidths=0.3)
        if isinstance(result, QuasipotentialMap) and len(drawn) == 1:
            drift = array(result.gradient_part + result.circulating_part)
            plane.streamlines(axes, drift, color="0.35", linewidth=0.45, density=0.8)
        for curve in curves:
            axes.plot(*plane.points(curve), color=colour(0), linewidth=1.8, label="best path")
        for cycle in cycles:
            axes.plot(*plane.points(cycle), color="black", linewidth=1.8, label="stable cycle")
        for points, style, label in ((states, STATE, "stable state"), (saddles, SADDLE, "unstable")):
            if len(points):
                axes.plot(*plane.points(points), label=label, **style)
        plane.frame(axes)
    label = _LABEL + ", least along the third variable" * (len(drawn) > 1)
    figure.colorbar(filled, ax=[axes for axes, _ in drawn], label=label.replace(", ", ",\n"), pad=0.02)
    legend(drawn[0][0], on=figure, loc="outside upper center", ncols=4, frameon=False)
    return figure


def surface(result: QuasipotentialMap | QuasipotentialPoints, paths: Any = None) -> Figure:
    """The landscape over its first two variables, with the states, the saddles and the paths on it."""
    if not isinstance(result, QuasipotentialPoints):
        expect(result, QuasipotentialMap)
    _require_area(result)
    cycles, states, saddles = _marks(result)
    plane = Plane(result.axes, result.variables, (0, 1), np.vstack([states, saddles]))
    top, figure = _levels(result, _RIM)[-1], new_figure(6.4, 4.6)
    figure.set_layout_engine("none")  # it cannot measure axes in perspective
    axes: Any = figure.add_axes((0, 0.03, 0.94, 1), projection="3d", computed_zorder=False)
    height = plane.field(array(result.value)).filled(np.inf)
    # One row of nodes above the rim is cut down to it, so that the rim is level.
    height = np.where(minimum_filter(height, 3) < top, np.minimum(height, top), np.nan)
    shading = {"cmap": COLOUR_MAP, "vmin": 0, "vmax": top, "rcount": 130, "ccount": 130, "antialiased": False}
    axes.plot_surface(*np.meshgrid(*plane.lines), height, linewidth=0, **shading)
    if isinstance(result, QuasipotentialMap):
        styles = [(curve, {"color": colour(0)}) for curve in _paths(result, saddles, paths)]
        styles += [(cycle, {"color": "black"}) for cycle in cycles] + [(states, STATE), (saddles, SADDLE)]
        for points, style in styles:
            if len(points := points[within(_box(result), points)]):
                axes.plot(*plane.points(points), array(result.at(points)).clip(None, top), **style)
    plane.frame(axes)
    axes.set(zlabel=_LABEL, zlim=(0, top))
    axes.view_init(elev=55, azim=-72)
    axes.set_box_aspect((4, 3.2, 1.2), zoom=1.0)
    axes.locator_params(nbins=5)
    return figure


def _profile(result: QuasipotentialPoints) -> Figure:
    figure, value = new_figure(5.6, 3.8), array(result.value).ravel()
    x = array(result.axes[0]) if result.axes else np.arange(len(value))
    axes = figure.subplots()
    axes.plot(np.sort(x), np.ma.masked_invalid(value[x.argsort()]), "o-", color=colour(1))
    axes.set(xlabel=literal(result.variables[0]) if result.axes else "point", ylabel=_LABEL)
    return figure


def _require_area(result: QuasipotentialMap | QuasipotentialPoints) -> None:
    if len(result.axes) < 2 or any(len(axis.unique()) < 2 for axis in result.axes):
        raise InputError("this figure needs a grid of two or more axes, with at least two points on each")


def _box(result: QuasipotentialMap | QuasipotentialPoints) -> np.ndarray:
    return np.array([[axis.min().item(), axis.max().item()] for axis in result.axes]).T


def _marks(
    result: QuasipotentialMap | QuasipotentialPoints,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The cycles, and the stable states and saddles on the grid."""
    nothing = np.zeros((0, len(result.axes)))
    if isinstance(result, QuasipotentialPoints):
        return [], nothing, nothing
    found, columns = result.attractors.values(), result._columns
    cycles = [array(cycle.path)[:, columns] for cycle in found if not isinstance(cycle, Tensor)]
    states = np.vstack([nothing, *(array(state)[columns] for state in found if isinstance(state, Tensor))])
    states, saddles = (x[within(_box(result), x)] for x in (states, array(result.saddles)[:, columns]))
    return cycles, states, saddles


def _levels(result: QuasipotentialMap | QuasipotentialPoints, reach: float) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    value = array(result.value)
    top = value[np.isfinite(value)].max()
    if isinstance(result, QuasipotentialMap) and len(result.attractors) > 1:
        passes = array(result.levels[:, None] + result.barriers)
        top = min(top, reach * passes[np.isfinite(passes)].max()) or top
    return np.asarray(MaxNLocator(_LEVELS).tick_values(0, top))


def _paths(
    result: QuasipotentialMap | QuasipotentialPoints, saddles: np.ndarray, given: Any
) -> list[np.ndarray]:
    """By default, from each attractor to the saddles on the edge of its basin."""
    if isinstance(result, QuasipotentialPoints):
        return []
    curves = []
    if given is None:
        for saddle in saddles:
            places = (abs(array(axis) - x).argsort()[:4] for axis, x in zip(result.axes, saddle, strict=True))
            sides = set(array(result.basin)[np.ix_(*places)].ravel().tolist())
            for index, name in enumerate(result.attractors):
                if index in sides and len(sides) > 1 and result.start in (None, name):
                    with contextlib.suppress(ConvergenceError):
                        curves.append(result.path(saddle, name))
    else:
        several = (
            given.values()
            if isinstance(given, Mapping)
            else given
            if isinstance(given, Results | list | tuple)
            else [given]
        )
        curves = [item.path if isinstance(item, Result) else as_tensor(item, "paths") for item in several]
    return [
        array(curve)[:, result._columns] if curve.shape[-1] != len(result.axes) else array(curve)
        for curve in curves
    ]
