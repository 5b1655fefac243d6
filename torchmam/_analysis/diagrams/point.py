"""One set of parameter values, and what is known there of each direction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmam._analysis.diagrams.results import Sample
from torchmam._analysis.laws.result import Rate
from torchmam._analysis.states import Attractor
from torchmam._deadline import OUT_OF_TIME
from torchmam._problem.problem import Guess
from torchmam._problem.result import Result
from torchmam._routes.ranking import Standing, lowest
from torchmam.models._base import Model
from torchmam.models._event import Event

WAYS, WAY_NAMES = (0, 1), ("up", "down")
_CONTENDER = 1.1  # a local minimum is followed while its action is expected within this factor of the best


class Branch(NamedTuple):
    """A local minimum of the action, which moves smoothly with the parameters."""

    action: float
    slopes: np.ndarray  # by each varied parameter
    guess: Guess


class Law(NamedTuple):
    """What a scan keeps of a `Rate`."""

    prefactor: float = math.nan
    power: float = math.nan
    error: float = math.nan
    least_noise: float = math.nan
    most_noise: float = math.nan
    doubt: str = ""  # why there is no prefactor, or its warnings

    @classmethod
    def of(cls, rate: Rate) -> Law:
        if not rate.converged:
            return cls(doubt=rate.message)
        numbers = rate.prefactor.item(), rate.power, rate.error_estimate, *rate._noise_range
        return cls(*numbers, "; ".join(rate.warnings))


@dataclass
class BestPath:
    """The best path found in one direction."""

    action: float = math.nan
    error: float = math.nan
    slopes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    saddle: Tensor | None = None
    unstable: int = 0
    failure: str = ""
    explored: bool = False  # the solver's own starts have been tried
    branches: list[Branch] = field(default_factory=list)  # the best first
    result: Result | None = None
    law: Law | None = None  # of `result`, in a scan with rates

    @classmethod
    def of(cls, result: Result) -> BestPath:
        path = cls(result.action.item(), result.error_estimate, result=result)
        path.saddle, path.unstable = result.saddle, result.unstable_directions or 0
        path.failure = "" if result.converged else result.message
        return path

    def beats(self, other: BestPath) -> bool:
        """Whether this should replace `other`. A lower path that failed still shows `other` to be wrong."""
        standings = [Standing(leg.action, not leg.failure) for leg in (other, self)]
        return not (self.failure and other.failure) and lowest(standings, self.error + other.error) == 1


@dataclass(eq=False)
class GridPoint:
    """The model at `values` of the varied parameters."""

    values: np.ndarray
    model: Model
    event: Event | None = None  # the end of the only path, in place of a second state
    states: tuple[Attractor, ...] = ()  # low to high
    remark: str = ""  # why there are too few
    trouble: str = ""  # why they could not be sought
    unsolved: bool = False  # time ran out before it was finished
    legs: dict[int, BestPath] = field(default_factory=dict)

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.states[0], self.event or self.states[-1]

    @property
    def ways(self) -> tuple[int, ...]:
        """Those in which there is a transition."""
        if self.event:
            return WAYS[: bool(self.states)]
        return WAYS if len(self.states) > 1 else ()

    @property
    def failure(self) -> str:
        legs = [f"{WAY_NAMES[way]}: {leg.failure}" for way, leg in self.legs.items() if leg.failure]
        return self.trouble or "; ".join(legs)

    @property
    def message(self) -> str:
        return OUT_OF_TIME if self.unsolved else self.failure or ("" if self.ways else self.remark)

    @property
    def status(self) -> str:
        if self.unsolved or self.failure:
            return "unsolved" if self.unsolved else "failed"
        if not self.ways:
            return "one state" if self.states else "no state"
        return "many states" if len(self.states) > 2 else "converged"

    @property
    def explored(self) -> bool:
        return all(leg.explored for leg in self.legs.values())

    @property
    def actions(self) -> tuple[float, float]:
        up, down = (self.legs.get(way, BestPath()) for way in WAYS)
        return math.nan if up.failure else up.action, math.nan if down.failure else down.action

    @property
    def gap(self) -> float:
        """Up minus down: positive where the low state is the stable phase."""
        return self.legs[0].action - self.legs[1].action

    @property
    def gap_error(self) -> float:
        return self.legs[0].error + self.legs[1].error

    @property
    def gap_slopes(self) -> np.ndarray:
        return self.legs[0].slopes - self.legs[1].slopes

    def guesses_for(self, other: GridPoint, way: int) -> list[Guess]:
        """The paths from here that may be the best at `other`."""
        branches = self.legs[way].branches if way in self.legs else []
        expected = [b.action + b.slopes @ (other.values - self.values) for b in branches]
        return [
            branch.guess
            for branch, action in zip(branches, expected, strict=True)
            if branch is branches[0] or action - expected[0] < (_CONTENDER - 1) * branches[0].action
        ]

    def sample(self, names: Sequence[str], done: int, total: int | None) -> Sample:
        return Sample(
            dict(zip(names, self.values.tolist(), strict=True)), self.actions, self.status, done, total
        )


class Request(NamedTuple):
    """One direction to solve at `point`, from the paths of `seeds` and, to explore, the solver's own."""

    point: GridPoint
    way: int
    seeds: Sequence[GridPoint] = ()
    explore: bool = True
