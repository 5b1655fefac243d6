"""The record of one solve: what was tried, what was checked, and where the time went."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from torchmam._problem.doubts import Doubt, NotChecked


class Attempt(NamedTuple):
    method: str
    outcome: str


@dataclass
class Log:
    """Everything is by the name that the report shows."""

    attempts: list[Attempt] = field(default_factory=list)
    first_paths: Counter[str] = field(default_factory=Counter)
    checks: dict[str, str] = field(default_factory=dict)  # how each came out
    compared: set[str] = field(default_factory=set)  # the checks that have set another route against the best
    doubts: list[Doubt] = field(default_factory=list)
    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def not_run(self, check: str, reason: str, *, matters: bool = False) -> None:
        """`matters` if the check could have changed the answer."""
        self.checks[check] = f"not run: {reason}"
        if matters:
            self.doubts.append(NotChecked(f"{check}, since {reason}; a lower route may exist"))

    def absorb(self, part: Log, label: str) -> None:
        """Take in the record of a solve that was a part of this one."""
        self.attempts += [Attempt(f"{label}, {method}", outcome) for method, outcome in part.attempts]
        self.first_paths += part.first_paths
        self.checks |= {f"{label}, {name}": outcome for name, outcome in part.checks.items()}
        for name, seconds in part.seconds.items():
            self.seconds[name] += seconds

    def text(self) -> str:
        sections = {
            "Methods": [f"{method}: {outcome}" for method, outcome in self.attempts],
            "First paths": [f"{kind}: {count}" for kind, count in self.first_paths.items() if count],
            "Checks": [f"{name}: {outcome}" for name, outcome in self.checks.items()],
            "Seconds, shared equally within a batch": [
                f"{seconds:7.2f}  {name}" for name, seconds in self.seconds.items() if seconds >= 0.005
            ],
        }
        return paragraphs(sections)


def paragraphs(sections: dict[str, list[str]]) -> str:
    """Each title over its lines, if it has any."""
    return "\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)


@contextmanager
def timed(logs: Sequence[Log], name: str) -> Iterator[None]:
    """Share the time among the logs, less what is booked on the way under other names."""

    def unbooked() -> float:
        return time.perf_counter() - sum(sum(log.seconds.values()) for log in logs)

    began = unbooked()
    try:
        yield
    finally:
        spent = unbooked() - began
        for log in logs:
            log.seconds[name] += spent / len(logs)
