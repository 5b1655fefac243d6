"""One set of parameter values, and what is known there of each direction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchmam._analysis.diagrams.results import Sample
from torchmam._problem.problem import Guess
from torchmam._problem.result import Result
from torchmam._routes.ranking import Standing, lowest
from torchmam.models._base import Model

WAYS = (0, 1)  # up and down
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


@dataclass
class Leg:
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

    def beats(self, other: Leg) -> bool:
        """Whether this should replace `other`. A lower path that failed still shows `other` to be wrong."""
        standings = [Standing(leg.action, not leg.failure) for leg in (other, self)]
        return not (self.failure and other.failure) and lowest(standings, self.error + other.error) == 1


@dataclass(eq=False)
class Point:
    """The model at `values` of the varied parameters."""

    values: np.ndarray
    model: Model
    states: tuple[Tensor, ...] = ()  # low to high
    trouble: str = ""  # why the states could not be found
    legs: dict[int, Leg] = field(default_factory=dict)

    @property
    def bistable(self) -> bool:
        return len(self.states) > 1

    @property
    def failure(self) -> str:
        legs = [f"{('up', 'down')[way]}: {leg.failure}" for way, leg in self.legs.items() if leg.failure]
        return self.trouble or "; ".join(legs)

    @property
    def status(self) -> str:
        if self.failure:
            return "failed"
        return ("no state", "one state", "converged", "many states")[min(len(self.states), 3)]

    @property
    def explored(self) -> bool:
        return all(leg.explored for leg in self.legs.values())

    @property
    def actions(self) -> tuple[float, float]:
        up, down = (self.legs.get(way, Leg()) for way in WAYS)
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

    def guesses_for(self, other: Point, way: int) -> list[Guess]:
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


class Job(NamedTuple):
    """One direction to solve at `point`, from the paths of `seeds` and, to explore, the solver's own."""

    point: Point
    way: int
    seeds: Sequence[Point] = ()
    explore: bool = True
