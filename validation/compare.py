"""How an outcome differs from an earlier one, and whether that fails the run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from validation.outcome import UNJUDGED, Outcome, Quantity

# Rounding differs between machines, and can change which of two equal routes is refined, or how often.
STEPS_FACTOR, STEPS_SLACK = 3, 30
# The record has ten digits, so a smaller move may be its own rounding.
SEEN = 2e-9


class Difference(NamedTuple):
    kind: str  # verdict, value, reference, steps, drift, unfinished or unrecorded
    text: str
    fails: bool


def differences(now: Outcome, before: Outcome | None) -> list[Difference]:
    if now.verdict in UNJUDGED:
        return [Difference("unfinished", now.note, False)] if now.verdict == "unfinished" else []
    if before is None:
        return [Difference("unrecorded", f"{now.label}, and not in the record", True), *_misses(now, None)]
    if before.verdict in UNJUDGED:
        return [Difference("unfinished", f"was {before.verdict}", False), *_misses(now, None)]
    found = []
    if now.label != before.label:
        note = f": {now.note}" if now.note else ""
        found.append(Difference("verdict", f"was {before.label}, is {now.label}{note}", True))
    if now.verdict == before.verdict:
        for key in before.quantities | now.quantities:
            found += _moves(key, now.quantities.get(key), before.quantities.get(key))
        found += _steps(now.steps or 0, before.steps or 0)
    return [*found, *_misses(now, before)]


def _moves(key: str, now: Quantity | None, before: Quantity | None) -> Iterator[Difference]:
    if now is None or before is None:
        yield Difference("value", f"{key} is {'gone' if now is None else 'new'}", True)
    elif not (move := abs(now.offset(before.value))) <= SEEN:
        within = move <= min(now.tolerance, before.tolerance)
        text = f"{key} was {before.value:.9g}, is {now.value:.9g} ({move:.1e})"
        yield Difference("drift" if within else "value", text, not within)


def _steps(now: int, before: int) -> Iterator[Difference]:
    if now != before:
        far = max(now, before) > STEPS_FACTOR * min(now, before) + STEPS_SLACK
        yield Difference("steps", f"took {before} steps, takes {now}", far)


def _misses(now: Outcome, before: Outcome | None) -> Iterator[Difference]:
    """A miss that the record already holds is known, and the manual's tables count it."""
    for key, quantity in now.quantities.items():
        known = before is not None and key in before.quantities and not before.quantities[key].right
        if not (quantity.right or known):
            text = f"{key} is {quantity.value:.9g}, off its reference {quantity.reference:.9g}"
            yield Difference("reference", f"{text} by {quantity.error:.1e}", True)
