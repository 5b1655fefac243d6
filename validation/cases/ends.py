"""Cycles, forcing, angles, spheres, events and degenerate noise."""

from __future__ import annotations

import math
from typing import Any

import torchmam
from problems import cycles, families
from problems.families import Known
from torchmam import Diffusion, Event
from validation.measure import ROUNDED, Cases, seeded, solve
from validation.outcome import Outcome

SEEDS = range(1000, 1050)


def known(name: str, **terms: Any) -> Outcome:
    return solve(cycles.REFERENCES[name](), **{"margin": ROUNDED} | terms)


def from_hopf(end: Any, duration: float | None = None) -> Outcome:
    """To radius 1.5. The cycle attracts so fast that a duration of 6 is as good as any."""
    model = Diffusion(cycles.hopf)
    return solve(Known(model, torchmam.limit_cycle(model, [1, 0]), end, duration, (1.5**2 - 1) ** 2 / 2))


def washboard(turns: int) -> Outcome:
    """Over one barrier of `U = -0.3 x - cos(2 x) / 2`, to an end that is given so many turns away."""
    rest = math.asin(0.3) / 2
    action = 2 * (math.cos(2 * rest) - 0.3 * (math.pi / 2 - 2 * rest))
    model = Diffusion(lambda x: 0.3 - (2 * x).sin(), angles=[0])
    return solve(Known(model, [rest], [rest + math.pi * (1 + 2 * turns)], None, action))


def ramp() -> Outcome:
    """`dx = (t - x) dt + dW` is Gaussian, with a mean of `1 + exp(-2)` at time 2."""
    return solve(
        Known(Diffusion(lambda x, t: t - x), [0], [3], 2.0, (2 - math.exp(-2)) ** 2 / (1 - math.exp(-4)))
    )


def beyond_a_barrier() -> Outcome:
    return solve(Known(Diffusion(lambda x: x - x**3), [-1], Event(lambda x: x[:, 0], 0.5), None, 0.5))


CASES: Cases = {
    "cycles/hopf": lambda: known("hopf"),
    "cycles/hopf-timed": lambda: from_hopf([1.5, 0], 6.0),
    "cycles/two-cycles": lambda: known("upper cycle"),
    "cycles/lorenz": lambda: known("lorenz"),
    "cycles/morris-lecar": lambda: known("morris-lecar", bound=True),
    **seeded("cycles/curved", lambda seed: solve(families.distorted_cycle(seed)), SEEDS[:20]),
    "forcing/double-well": lambda: known("forced well"),
    "forcing/shifted": lambda: solve(
        cycles.between_cycles(cycles.forced_well(shift=2.2), [-1], [1], 0.3092741)
    ),
    "forcing/ramp": ramp,
    "angles/washboard": lambda: washboard(0),
    "angles/washboard-wound": lambda: washboard(-2),
    "angles/macrospin": lambda: known("polar macrospin"),
    "angles/kuramoto": lambda: known("kuramoto"),
    "spheres/macrospin": lambda: known("macrospin"),
    "spheres/unit-vector": lambda: known("unit vector"),
    "spheres/off-the-sphere": lambda: solve((cycles.macrospin(), [0, 0, 1], [0, 0, 2])),
    "degenerate/kramers-0.02": lambda: known("kramers 0.02"),
    "degenerate/ocean-high": lambda: known("ocean high", margin=6e-4),  # the reference has three digits
    "degenerate/ocean-low": lambda: known("ocean low", bound=True),
    **seeded("degenerate/one-noise", lambda seed: solve(families.one_noise(seed)), SEEDS),
    "events/burgers": lambda: known("burgers"),
    "events/burgers-field": lambda: known("burgers field"),
    "events/from-a-cycle": lambda: from_hopf(Event(lambda x: x[:, 0], 1.5)),
    "events/beyond-a-barrier": beyond_a_barrier,
}
