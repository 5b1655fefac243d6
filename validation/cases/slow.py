"""Stiff networks and slow modes. What is added to each switch is not read back, so it changes no action."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torchmam
from problems import slow_modes, stiff
from validation.measure import Cases, seeded, solve, uncounted
from validation.outcome import Outcome


def switch(lines: list[str], way: int) -> tuple[Any, Any, Any]:
    model = torchmam.ReactionNetwork(lines)
    low, *_, high = torchmam.stable_states(model, saddles=False, cycles=False).values()
    return (model, low, high) if way > 0 else (model, high, low)


def reported_switch(make: Callable[[int], list[str]], source: str, seed: int) -> Outcome:
    """The reference is the bare switch, at a finer tolerance."""
    lines, way = make(seed), 1 - 2 * (seed % 2)
    with uncounted():
        model, start, end = switch(lines, way)
        reference = torchmam.minimize_action(model, start, end, tolerance=1e-6).action.item()
    level = (start + end)[model.species.index(source)].item() / 2
    return solve(
        switch(lines + stiff.reporters(source, level, 2 + 3 * seed % 9, seed), way), reference=reference
    )


def reported_gene(seed: int) -> Outcome:
    """The reference is the birth-death integral."""
    lines, actions = stiff.self_activation(40)
    lines += stiff.reporters("X", 20, 1 + seed % 3, seed)
    return solve(switch(lines, 1 - 2 * (seed % 2)), reference=actions[seed % 2])


CASES: Cases = {
    **seeded("stiff/toggles", partial(reported_switch, stiff.toggle, "A"), range(10, 16)),
    **seeded("stiff/relays", partial(reported_switch, stiff.relay, "X0"), range(12, 16)),
    **seeded("stiff/genes", reported_gene, range(6)),
    "stiff/two-channels": lambda: solve(switch(stiff.redundant(20, 20), 1)),
    **seeded("slow/readouts", lambda seed: solve(slow_modes.read_out(seed)), range(16)),
}
