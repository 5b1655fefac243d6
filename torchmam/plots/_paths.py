"""Choosing the picture that suits a model's paths."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._problem.result import Result
from torchmam.models._base import Model
from torchmam.models._event import Event
from torchmam.models._working import working_model
from torchmam.plots._canvas import array, colour, literal, new_figure, spatial_grid, variable_labels
from torchmam.plots._cycles import in_time, on_sphere
from torchmam.plots._fields import ribbons, sketched_row, snapshots
from torchmam.plots._track import tracks
from torchmam.plots._variables import over_flow, phase_plane, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def paths(
    model: Model,
    results: Result | Iterable[Result] | Mapping[Any, Result],
    marks: Iterable[LimitCycle | Event] = (),
) -> Figure:
    """Minimum action paths, with their nuclei and the action spent along them.

    A field shows its value, momentum and action density; one variable shows the (phi, theta) plane;
    two show the flow; more show each variable along the path. A mapping's keys label its results.
    A model that depends on time is drawn against it, and one on a sphere on that. `marks` are cycles
    and events to draw beside the paths.
    """
    results = results if isinstance(results, Result | Mapping) else list(results)
    found = tracks(model, results)
    if not found:
        figure = new_figure(4.0, 1.0)
        figure.text(0.5, 0.5, "There is no path to draw.", ha="center", va="center")
        return figure
    if grid := spatial_grid(model):
        return (ribbons if len(grid.shape) == 1 else snapshots)(model, grid, found)
    if not isinstance(results, Result):
        results = next(iter(results.values() if isinstance(results, Mapping) else results))
    size = results.path.shape[-1]
    marks = [marks] if isinstance(marks, LimitCycle | Event) else list(marks)
    if model._timed:
        return in_time(model, found, marks)
    if size == 3 and working_model(model, results.path[0])._radial_rates():
        return on_sphere(model, found)
    if size == 2:
        return over_flow(model, found, results.path, marks)
    return series(model, found) if size > 2 else phase_plane(model, found, results.path)


def sketch(model: Model, live: Sequence[Tensor], labels: Sequence[str]) -> Figure:
    """A quick picture of paths `(M + 1, n)` that are still being solved."""
    grid = spatial_grid(model)
    rows = grid is not None and len(grid.shape) > 1
    figure = new_figure(8.0, 1.5 * len(live)) if rows else new_figure(3.4 * len(live), 2.6)
    figure.set_dpi(100)
    panels = figure.subplots(*((len(live), 1) if rows else (1, len(live))), squeeze=False).flat
    for index, (axes, path) in enumerate(zip(panels, live, strict=True)):
        values = array(path.nan_to_num(0.0, 0.0, 0.0))
        if grid and rows:
            axes.imshow(sketched_row(grid, values), origin="lower")
            axes.set_axis_off()
        elif grid:
            axes.imshow(values.T, aspect="auto", origin="lower")
            axes.set(xlabel="point on the path", ylabel="cell")
        elif values.shape[1] == 2:
            axes.plot(*values.T, ".-", color=colour(index))
            axes.set(**dict(zip(("xlabel", "ylabel"), variable_labels(model, 2), strict=True)))
        else:
            axes.plot(values)
            axes.set(xlabel="point on the path", ylabel="φ")
        axes.set_title(literal(labels[index]))
    return figure
