"""Exact answers at finite noise: the density, the committor, and passage times beside their law."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmam._analysis.landscapes.finite_results import Density, Passage
from torchmam._analysis.laws.result import Rate, log_law
from torchmam._errors import InputError
from torchmam.plots._canvas import MARK, array, colour, expect, legend, literal, new_figure
from torchmam.plots._maps import COLOUR_MAP
from torchmam.plots._planes import panels
from torchmam.plots._rates import draw_law

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DARKEST = 0.25  # the share of the points, those in the corners, that get the last colour
_DECADES = 30  # below the peak, at most, that the colours span


def density(result: Density) -> Figure:
    """The density's logarithm. In three variables each panel shows its greatest along the third."""
    from matplotlib.ticker import MaxNLocator

    expect(result, Density)
    decades, label = (
        array(result.log) / math.log(10),
        "log₁₀ " + ("probability" if result.lattice else "density"),
    )
    if len(result.axes) == 1:
        return _curves(result, {label: decades})
    figure, drawn = panels(result.axes, result.variables)
    least = max(np.quantile(decades[np.isfinite(decades)], _DARKEST), decades.max() - _DECADES)
    levels = MaxNLocator(15).tick_values(least, decades.max())
    for axes, plane in drawn:
        shown = plane.field(decades, np.max)
        filled = axes.contourf(*plane.lines, shown, levels, cmap=f"{COLOUR_MAP}_r", extend="min")
        plane.frame(axes)
    figure.colorbar(filled, ax=[axes for axes, _ in drawn], label=label, pad=0.02, format="%.3g")
    return figure


def passage(result: Passage) -> Figure:
    """The committor under the reactive current. In three variables, their means along the third."""
    expect(result, Passage)
    if len(result.axes) == 1:
        return _curves(
            result, {"committor": array(result.committor), "mean passage time": array(result.time)}
        )
    figure, drawn = panels(result.axes, result.variables)
    for axes, plane in drawn:
        chance = plane.field(array(result.committor), np.mean)
        filled = axes.contourf(*plane.lines, chance, np.linspace(0, 1, 11), cmap="RdBu_r", alpha=0.6)
        plane.streamlines(axes, array(result.current), weighted=True, color="0.15", density=1.4)
        plane.frame(axes)
    drawn[0][0].plot([], [], color="0.15", label="reactive current")
    figure.colorbar(filled, ax=[axes for axes, _ in drawn], label="committor", pad=0.02)
    legend(drawn[0][0])
    return figure


def passage_times(results: Passage | Sequence[Passage], rate: Rate | None = None) -> Figure:
    """Exact mean times against the size, beside the law of a `Rate`, and their ratio to it."""
    results = list(results) if isinstance(results, Sequence) else [results]
    for result in results:
        expect(result, Passage)
    if not (results := [result for result in results if math.isfinite(result.mean_time)]):
        raise InputError("there is no finite passage time to draw")
    noise, time = np.array([[result.noise, result.mean_time] for result in results]).T
    error = time * np.array([result.grid_error + result.truncation_error for result in results])
    figure, dots = (
        new_figure(5.0 if rate is None else 8.6, 3.6),
        {"fmt": "o", "color": colour(1), "capsize": 2},
    )
    axes, *beside = figure.subplots(1, 1 if rate is None else 2, squeeze=False)[0]
    axes.errorbar(1 / noise, time, error, label="exact", **dots)
    axes.set(xlabel="size: Ω, or 1/ε", ylabel="mean passage time", yscale="log")
    if rate is not None:
        expect(rate, Rate)
        draw_law(
            axes, rate, (0.9 / noise.max(), 1.05 / noise.min()), colour(0), label="law, with its prefactor"
        )
        law = np.exp(
            -array(log_law(rate.action, rate.prefactor, rate.power, torch.from_numpy(noise).to(rate.action)))
        )
        beside[0].axhline(1, **MARK)
        beside[0].errorbar(noise, time / law, error / law, **dots)
        beside[0].set(xlabel="noise: ε, or 1/Ω", ylabel="exact time / law", xlim=(0, 1.05 * noise.max()))
    legend(axes)
    return figure


def _curves(result: Density | Passage, curves: dict[str, np.ndarray]) -> Figure:
    figure, x = new_figure(1.4 + 3.8 * len(curves), 3.5), array(result.axes[0])
    for axes, (label, values) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        axes.plot(np.sort(x), np.ma.masked_invalid(values[x.argsort()]), color=colour(1))
        axes.set(xlabel=literal(result.variables[0]), ylabel=label)
        axes.margins(x=0)
    return figure
