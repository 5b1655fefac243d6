"""Maps of the quasipotential, and answers at finite noise, against closed forms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import cumulative_simpson, simpson

import torchmam
from problems import landscapes
from problems.landscapes import bowl, rotating, skewed, wells
from validation.measure import Cases, answer, uncounted
from validation.outcome import Outcome, Quantity

MAP, FINITE = 1e-3, 1e-3  # the default tolerances
UNIT, WIDE = (-1, 1), (-1.5, 1.5)


def quasipotential(model: Any, *arguments: Any, **options: Any) -> Any:
    with uncounted():  # loads or compiles the sweeps
        torchmam.quasipotential(rotating(bowl, 1), [np.linspace(-1, 1, 17)] * 2, states=[[0, 0]])
    return torchmam.quasipotential(model, *arguments, **options)


def known(model: Any, exact: Callable[..., Any], *ranges: tuple[float, float]) -> Outcome:
    """On 129 points each way. The largest error is relative to the range of the map."""
    axes = tuple(np.linspace(*bounds, 129) for bounds in ranges)
    found = quasipotential(model, axes, states=[[0, 0]] if exact is bowl else None)
    values = found.value[found.value.isfinite()]
    error, estimate = landscapes.relative_error(found, exact), found.error_estimate / values.max().item()
    return answer(
        found,
        error=Quantity(error, MAP / 10, estimate, reference=0.0, margin=MAP, scale=1.0),
        mean=Quantity(values.mean().item(), MAP / 10),
    )


def barriers(model: Any, up: float, down: float) -> Outcome:
    found = quasipotential(model, points=129)
    return answer(
        found,
        up=Quantity(found.barriers[0, 1].item(), MAP / 10, reference=up, margin=MAP),
        down=Quantity(found.barriers[1, 0].item(), MAP / 10, reference=down, margin=MAP),
    )


def at_points() -> Outcome:
    points = np.array([[0.5, 0.3], [-0.8, 0.6]])
    found, quantities = torchmam.quasipotential_at(rotating(bowl, 1), points, states=[[0, 0]]), {}
    for point, value, exact in zip(points, found.value.tolist(), bowl(found.points).tolist(), strict=True):
        quantities["at {:g}, {:g}".format(*point)] = Quantity(value, 1e-4, reference=exact)
    return answer(found, **quantities)


def passage_time(noise: float) -> Outcome:
    """Across a double well, against quadrature."""
    x = np.linspace(-1.5, 1, 25001)
    found = torchmam.first_passage(torchmam.Diffusion(lambda x: x - x**3), -1, 1, noise, x[5000::2500])
    height = (x**4 / 2 - x**2) / noise
    below = cumulative_simpson(np.exp(-height), x=x, initial=0)[5000:]
    exact = 2 / noise * simpson(np.exp(height[5000:]) * below, x=x[5000:])
    return answer(
        found, time=Quantity(found.mean_time, FINITE, found.grid_error + found.truncation_error, exact)
    )


def density(noise: float) -> Outcome:
    """At x = 2, with `b = -x` and a variance of `1 + x^2`, whose density is Student's."""
    model, power = torchmam.Diffusion(lambda x: -x, lambda x: (1 + x**2).sqrt()), 1 + 1 / noise
    found = torchmam.stationary_density(model, noise, np.linspace(-2, 2, 9), states=[[0]])
    exact = math.exp(math.lgamma(power) - math.lgamma(power - 0.5)) / math.sqrt(math.pi) * 5**-power
    estimate = found.grid_error + found.truncation_error
    return answer(found, density=Quantity(found.value[-1].item(), FINITE, estimate, exact))


def open_network() -> Outcome:
    model = torchmam.ReactionNetwork(landscapes.DIMERS)
    return known(model, landscapes.relative_entropy(np.array([1, 2])), (0, 3), (0, 5))


def closed_network() -> Outcome:
    model = torchmam.ReactionNetwork(landscapes.TRIANGLE, species={"A": 6, "B": 0, "C": 0})
    return known(model, landscapes.relative_entropy(np.array([1, 2, 3]), 6), (0, 6), (0, 6))


CASES: Cases = {
    "maps/rotation-1": lambda: known(rotating(bowl, 1), bowl, UNIT, UNIT),
    "maps/rotation-10": lambda: known(rotating(bowl, 10), bowl, UNIT, UNIT),
    "maps/skewed-noise": lambda: known(rotating(bowl, 3, skewed), bowl, UNIT, UNIT),
    "maps/two-wells": lambda: known(rotating(wells, 2, skewed), wells, WIDE, UNIT),
    "maps/cycle": lambda: known(torchmam.Diffusion(landscapes.ring), landscapes.ring_potential, WIDE, WIDE),
    "maps/open-network": open_network,
    "maps/closed-network": closed_network,
    "maps/maier-stein": lambda: barriers(torchmam.models.MaierStein(beta=10.0), 0.34004140, 0.34004140),
    "maps/at-points": at_points,
    "finite-noise/passage-time": lambda: passage_time(0.005),
    "finite-noise/density": lambda: density(0.01),
}
