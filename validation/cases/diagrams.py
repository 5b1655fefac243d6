"""Scans, critical values, transition lines, networks of states and sensitivities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import torchmam
from problems import birth_death
from torchmam import models
from validation.measure import ACTION, Cases, answer, uncounted
from validation.outcome import Outcome, Quantity

CRITICAL, SLOPE = 1e-4, 1e-4  # a critical value and a derivative have a digit less than an action


def scan(model: Any, name: str, values: Sequence[float], exact: Callable[[float], Any]) -> Outcome:
    """`exact` gives the actions up and down, each of which may be `None`."""
    found, quantities = torchmam.scan(model, {name: values}), {}
    for value, actions, errors in zip(
        values, found.action.tolist(), found.error_estimate.tolist(), strict=True
    ):
        for way, action, error, known in zip(("up", "down"), actions, errors, exact(value), strict=True):
            quantities[f"{way} at {value:g}"] = Quantity(action, ACTION, error / action, known)
    return answer(found, **quantities)


def maier_stein(beta: float) -> list[float | None]:
    return [0.5 if beta <= 4 else {5: 0.48306971, 10: 0.34004140}.get(round(beta))] * 2


def ring(gamma: float) -> tuple[float, float]:
    return {4.0: (0.1612858, 0.1711102), 5.0: (0.1803429, 0.1791151), 8.0: (0.2265095, 0.1902146)}[gamma]


def critical(
    model: Any, name: str, bounds: tuple[float, float], known: float, margin: float | None = None
) -> Outcome:
    found = torchmam.critical_value(model, name, bounds)
    value = Quantity(found.value, CRITICAL, found.error_estimate / abs(found.value), known, margin)
    return answer(found, len(found.samples), **{name: value})


def box_line() -> Outcome:
    values, quantities = [3.2, 3.1, 3.0], {}
    line = torchmam.transition_line(models.Schlogl(sites=1), "lambda0", (0.3, 1), "lambda2", values)
    for value, found, error in zip(values, line.critical.tolist(), line.error_estimate.tolist(), strict=True):
        with uncounted():
            exact = birth_death.critical_lambda0(value)
        quantities[f"lambda0 at {value:g}"] = Quantity(found, ACTION, error / found, exact)
    return answer(line, **quantities)


def three_wells() -> Outcome:
    """`b = -x (x^2 - 1) (x^2 - 4) / 4`, for which each step costs twice the rise of the potential."""
    found = torchmam.state_network(torchmam.Diffusion(lambda x: -x * (x**2 - 1) * (x**2 - 4) / 4))
    steps = {(0, 1): 9 / 8, (1, 0): 11 / 24, (1, 2): 11 / 24, (2, 1): 9 / 8}
    quantities = {
        f"{a} to {b}": Quantity(found.action[a, b].item(), ACTION, reference=exact)
        for (a, b), exact in steps.items()
    }
    return answer(found, **quantities)


def box_slopes() -> Outcome:
    """Against differences of the birth-death integral."""
    model, step, quantities = models.Schlogl(sites=1), 1e-6, {}
    result = torchmam.minimize_action(model, *torchmam.stable_states(model, saddles=False).values())
    slopes = torchmam.sensitivities(model, result)
    for name, value in (("lambda0", 0.8), ("lambda2", 3.1)):
        below, above = (birth_death.actions(**{name: value + shift})[0] for shift in (-step, step))
        quantities[name] = Quantity(slopes[name].item(), SLOPE, reference=(above - below) / (2 * step))
    return answer(result, result.steps, **quantities)


CASES: Cases = {
    "diagrams/scan-box": lambda: scan(
        models.Schlogl(sites=1), "lambda0", np.linspace(0.77, 0.82, 6), birth_death.actions
    ),
    "diagrams/scan-maier-stein": lambda: scan(
        models.MaierStein(), "beta", np.linspace(1, 10, 10), maier_stein
    ),
    "diagrams/scan-ring": lambda: scan(models.Schlogl(), "gamma", [4.0, 5.0, 8.0], ring),
    "diagrams/critical-box": lambda: critical(
        models.Schlogl(sites=1), "lambda0", (0.78, 0.83), birth_death.critical_lambda0()
    ),
    "diagrams/critical-ring": lambda: critical(models.Schlogl(), "gamma", (4, 6), 4.8866),
    "diagrams/critical-ginzburg-landau": lambda: critical(
        models.GinzburgLandau(kappa=1.0), "h", (-1, 0), -0.681, 1.5e-3
    ),
    "diagrams/line-box": box_line,
    "diagrams/network-three-wells": three_wells,
    "diagrams/sensitivities-box": box_slopes,
}
