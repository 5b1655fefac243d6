"""Waiting times against the size, as the law for a rate gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchmam._analysis.laws.result import Rate, log_law
from torchmam._errors import InputError
from torchmam.plots._canvas import array, caption, colour, dashes, expect, legend, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BARRIERS = (1.0, 30.0)  # size times action: from no barrier at all to a wait that is never seen
_DOUBTED: dict[str, Any] = {"linewidth": 4, "alpha": 0.25}


def rates(results: Rate | Mapping[Any, Rate]) -> Figure:
    """The mean waiting time against the size, for one rate or a mapping from labels to rates."""
    named = results if isinstance(results, Mapping) else {"waiting time": results}
    for rate in named.values():
        expect(rate, Rate)
    named = {key: rate for key, rate in named.items() if rate.prefactor > 0}
    if not named:
        raise InputError("there is no rate to draw: the transition is impossible, or has no prefactor")
    figure = new_figure(5.6, 3.8)
    axes, highest = figure.subplots(), max(rate.action.item() for rate in named.values())
    for index, (key, rate) in enumerate(named.items()):
        sizes = (_BARRIERS[0] / highest, _BARRIERS[1] / highest)
        draw_law(axes, rate, sizes, colour(index), linestyle=dashes(index), label=caption(key))
    axes.set(xlabel="size: Ω, or 1/ε", ylabel="mean waiting time", yscale="log")
    legend(axes)
    return figure


def draw_law(axes: Axes, rate: Rate, sizes: tuple[float, float], ink: str, **style: Any) -> None:
    """A pale band stands in for the line where the law is known not to hold."""
    size = np.linspace(*sizes, 200)
    noise = torch.from_numpy(1 / size).to(rate.action.device)
    time = np.exp(-array(log_law(rate.action, rate.prefactor, rate.power, noise)).clip(-700, 700))
    least, most = rate._noise_range
    holds = (1 / size >= least) & (1 / size <= most)
    axes.plot(size, np.where(holds, time, np.nan), color=ink, **style)
    if not holds.all():
        axes.plot(size, np.where(holds, np.nan, time), color=ink, solid_capstyle="butt", **_DOUBTED)
        axes.plot([], [], color="black", label="pale: the law is unreliable", **_DOUBTED)
