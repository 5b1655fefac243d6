"""What goes into a solver, and the progress that it reports."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam.models._base import Model
from torchmam.models._event import Event


@dataclass(frozen=True)
class Guess:
    """A path to start from, on any number of points. Its ends need not match the problem's exactly."""

    path: Tensor  # (M + 1, n)
    momentum: Tensor | None = None  # (M + 1, n), in the model's inner product
    time: Tensor | None = None  # (M + 1,)
    memory: object = None  # a solver's own state, if the guess comes from a result of this process


@dataclass(frozen=True)
class Problem:
    """One minimisation. Problems solved together differ in their ends, guesses and parameter values."""

    model: Model
    start: Tensor  # (n,)
    end: Tensor  # (n,)
    duration: float | None = None  # None minimises over the duration too
    guesses: tuple[Guess, ...] = ()
    explore: bool = True  # also run the solver's own starts; always so when there is no guess
    cycles: tuple[LimitCycle | None, LimitCycle | None] = (None, None)  # an end that is any point of one
    event: Event | None = None  # the end is any point of this set, and `end` only gives its shape


@dataclass(frozen=True)
class Progress:
    """The state of a solve at a convergence check. Tuples have one entry per problem, for its best path."""

    stage: str
    step: int
    action: tuple[float, ...]
    residual: tuple[float, ...]  # of Hamilton's equations, relative
    max_hamiltonian: tuple[float, ...]
    step_size: tuple[float, ...]
    # Every live path of each problem, best first, built on demand. Passed back as guesses, they resume it.
    _snapshot: Callable[[], Sequence[Sequence[Guess]]] = field(repr=False, compare=False)

    def paths(self) -> list[Tensor]:
        """The best path of each problem so far, `(M + 1, n)`."""
        return [guesses[0].path for guesses in self._snapshot()]


Callback = Callable[[Progress], None]
