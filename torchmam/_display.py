"""States and long lists in a few characters, for the terminal and for notebooks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

from torch import Tensor

_LISTED = 8
_WHOLE_STATE = 6  # variables


def some(items: Sequence[str]) -> str:
    return ", ".join(items[:_LISTED]) + f" and {len(items) - _LISTED} more" * (len(items) > _LISTED)


class _Periodic(Protocol):
    @property
    def period(self) -> float: ...


def brief(state: Tensor | _Periodic) -> str:
    """A state's values, or their range if there are many."""
    if not isinstance(state, Tensor):
        return f"<period {state.period:.7g}>"
    if len(state) <= _WHOLE_STATE:
        return "[" + ", ".join(f"{value:.7g}" for value in state.tolist()) + "]"
    low, high = state.min().item(), state.max().item()
    if high - low <= 1e-9 * abs(high):
        return f"{high:.7g} everywhere"
    return f"{len(state)} values from {low:.7g} to {high:.7g}"


def named_states(states: Mapping[str, Tensor | _Periodic]) -> str:
    return some([f"{name}={brief(state)}" for name, state in states.items()])
