"""Paths between fixed points, by the default solver: known actions, hidden routes and seeded families."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torchmam
from problems import grid_judge, many_wells, random_drifts, routes
from problems.references import FIELDS, SMALL, Case
from validation.measure import ROUNDED, Cases, seeded, solve, uncounted
from validation.outcome import Outcome

JUDGE_MARGIN = 1e-4
FIRST_LANDSCAPE = 10_000  # the solver was developed on lower seeds


def built(make: Callable[[], Any], **terms: Any) -> Outcome:
    return solve(make(), **{"margin": ROUNDED} | terms)


def between(model: Any, way: int, action: float, guesses: Any = None) -> Outcome:
    ends = list(torchmam.stable_states(model, guesses, saddles=False).values())[::way]
    return solve(Case(model, *ends, action), margin=ROUNDED)


def toggle() -> torchmam.ReactionNetwork:
    return torchmam.ReactionNetwork(
        ["-> u; 156/(1+v^3)", "-> v; 30/(1+u)", "u -> ; 1", "v -> ; 1"], species=["u", "v"]
    )


def fast_slow() -> torchmam.FastSlow:
    return torchmam.FastSlow(
        lambda x, y: y**2 - x,
        fast=lambda x, y: -(x**4 / 10 - x**2 + 3) * y,
        sigma=math.sqrt(3),
        interval=(-10, 10),
    )


def particles() -> torchmam.McKeanVlasov:
    return torchmam.McKeanVlasov(
        lambda x: x - x**3, lambda x, y: y - x, math.sqrt(0.4), interval=(-2, 2), points=16
    )


def landscape(family: str, hidden: bool, seed: int) -> Outcome:
    with uncounted():
        problem = many_wells.landscape(family, seed)
        bound = grid_judge.judge(problem)[0]
    variables = 8 + 7 * seed % 25 if hidden else 2
    return solve(problem.problem(variables, seed), reference=bound, bound=True, margin=JUDGE_MARGIN)


CASES: Cases = {
    **{f"actions/{name}": partial(solve, case, margin=ROUNDED) for name, case in (SMALL | FIELDS).items()},
    "actions/toggle-from-v": lambda: between(toggle(), 1, 11.30626),
    "actions/toggle-from-u": lambda: between(toggle(), -1, 2.473645),
    "actions/fast-slow-up": lambda: between(fast_slow(), 1, 0.4546229, [[0.6], [2.5]]),
    "actions/fast-slow-down": lambda: between(fast_slow(), -1, 0.0393367, [[0.6], [2.5]]),
    "actions/desai-zwanzig": lambda: between(particles(), 1, 0.3486225),
    **{f"routes/{name}": partial(built, make) for name, make in routes.EXACT.items()},
    **{
        f"routes/{name}": partial(built, make, bound=True, margin=2e-6)
        for name, make in routes.BOUNDED.items()
    },
    "routes/spin-chain": lambda: solve(routes.spin_chain(30, 3.033441), margin=ROUNDED),
    **seeded("random/drifts", lambda seed: solve(random_drifts.problem(seed)), range(200)),
}
for index, family in enumerate(many_wells.FAMILIES):
    seeds = [seed for seed in range(FIRST_LANDSCAPE, FIRST_LANDSCAPE + 120) if seed % 3 == index]
    CASES |= seeded(f"landscapes/{family}", partial(landscape, family, False), seeds)
    CASES |= seeded(f"landscapes/{family}-hidden", partial(landscape, family, True), seeds[:10])
