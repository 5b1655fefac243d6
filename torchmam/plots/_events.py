"""The tail of an observable's distribution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchmam._analysis.laws.result import as_noise, log_law
from torchmam._analysis.laws.tail import Tail
from torchmam.plots._canvas import array, colour, expect, legend, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BARRIERS = (5.0, 15.0, 40.0)  # the highest action over each noise that is drawn by default


def tail(result: Tail, noise: Any = None) -> Figure:
    """The rate function, and with prefactors the probabilities at one or several noises."""
    expect(result, Tail)
    levels, action = array(result.levels), array(result.action)
    figure = new_figure(8.6 if result.prefactors else 4.8, 3.6)
    panels = figure.subplots(1, 1 + result.prefactors, squeeze=False)[0]
    failed = np.array([not row["converged"] for row in result.table()])
    panels[0].plot(levels, action, "o-", color=colour(0))
    if failed.any():
        panels[0].plot(levels[failed], action[failed], "x", color="black", label="not converged")
    panels[0].set(xlabel="level", ylabel="action")
    legend(panels[0])
    if not result.prefactors:
        return figure
    highest = np.nanmax(action[np.isfinite(action)], initial=0.0) or 1.0
    noises = [float(f"{highest / barrier:.1g}") for barrier in _BARRIERS] if noise is None else noise
    powers = result.levels.new_tensor([law.power for law in result.laws])
    for index, own in enumerate(as_noise(noises).flatten().to(powers)):
        chance = np.exp(array(log_law(result.action, result.prefactor, powers, own)))
        holds = np.array([not law.doubts(own) for law in result.laws])
        panels[1].plot(levels, chance, color=colour(index), linewidth=4, alpha=0.25)
        panels[1].plot(
            levels, np.where(holds, chance, np.nan), "o-", color=colour(index), label=f"noise {own:.3g}"
        )
        if not holds.all():
            panels[1].plot(
                [], [], color="black", linewidth=4, alpha=0.25, label="pale: the law is unreliable"
            )
    panels[1].set(xlabel="level", ylabel="P(observable ≥ level)", yscale="log")
    legend(panels[1])
    return figure
