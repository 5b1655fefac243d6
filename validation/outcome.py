"""What one problem came to."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

ANSWERED = ("converged", "impossible")
UNJUDGED = ("unfinished", "skipped")  # these say something of the machine, and nothing of the answer


@dataclass(frozen=True)
class Quantity:
    """One number of an answer. Tolerances and errors are relative.

    Attributes:
        tolerance: how far the value may move from the record's.
        estimate: the solver's own estimate of its error, if it gives one.
        reference: an independent value, if there is one.
        margin: how far the value may be from the reference, where that differs from `tolerance`.
        bound: whether the reference is an upper bound alone.
        scale: what errors are relative to, where that is not the value itself.
    """

    value: float
    tolerance: float
    estimate: float | None = None
    reference: float | None = None
    margin: float | None = None
    bound: bool = False
    scale: float | None = None

    def offset(self, other: float) -> float:
        """How far the value lies above another."""
        if self.value == other:
            return 0.0
        scale = self.scale or abs(other)
        return (self.value - other) / scale if 0 < scale < math.inf else math.inf

    @property
    def error(self) -> float | None:
        """Against the reference. Nothing below a bound is an error."""
        if self.reference is None:
            return None
        offset = self.offset(self.reference)
        return 0.0 if self.bound and offset < 0 else abs(offset)

    @property
    def right(self) -> bool:
        return self.error is None or self.error <= (self.margin or self.tolerance)


@dataclass(frozen=True)
class Outcome:
    """The verdict on a problem, its numbers and its cost.

    Attributes:
        verdict: converged, impossible, failed (to converge), refused (an `InputError`), crashed (any other
            error), unfinished (at its limit on time) or skipped.
        warned: whether the result carried a warning, or one was raised.
        seconds: of CPU time, without those spent on references.
        note: why there is no answer. It is never compared.
    """

    verdict: str
    warned: bool = False
    steps: int | None = None
    seconds: float = 0.0
    quantities: dict[str, Quantity] = field(default_factory=dict)
    note: str = ""

    @property
    def label(self) -> str:
        return self.verdict + " with a warning" * self.warned
