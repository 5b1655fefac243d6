"""What a method of solving is given, and what it must answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import ClassVar, NamedTuple

from torchmam._problem.log import Log
from torchmam._problem.problem import Callback, Problem
from torchmam._problem.result import Result
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.newton.settings import Newton

Solver = GDA | Newton
Subsolver = Callable[[Problem, Callback], tuple[Result, Log]]  # for a problem that is a part of another

TOLERANCES: dict[type, float] = {Newton: 1e-5, GDA: 1e-3}  # by default


class Turn(IntEnum):
    FIRST = 0
    USUAL = 1
    LAST = 2


class Batch(NamedTuple):
    """The problems that one method takes up together."""

    survey: Survey
    paths: Sequence[FirstPath]
    solver: Solver
    asked: float | None  # the tolerance, if the user gave one
    callback: Callback
    steps: list[int]  # that each problem has taken so far; a method adds its own
    subsolver: Subsolver

    @property
    def newton(self) -> Newton:
        assert isinstance(self.solver, Newton)
        return self.solver

    @property
    def tolerance(self) -> float:
        return self.asked or TOLERANCES[type(self.solver)]


class Method(ABC):
    """Finds the lowest of the minima that the first paths lead to."""

    name: str
    solvers: ClassVar[tuple[type, ...]] = (Newton,)  # the settings with which it may run
    alone: ClassVar[bool] = False  # it takes one problem at a time
    final: ClassVar[bool] = False  # where it applies no other method does, and its parts are checked
    reads_first_paths: ClassVar[bool] = True  # their times and saddles too, so it can take mended ones

    def declines(self, survey: Survey, owner: int) -> str:
        """Why it does not suit problem number `owner`, or nothing if it does."""
        return ""

    def turn(self, survey: Survey, owner: int, paths: Sequence[FirstPath]) -> Turn:
        """Its place in the plan of a problem with these first paths."""
        return Turn.USUAL

    def takes_up(self, result: Result, solver: Solver) -> bool:
        """Whether it should run although an earlier method has given this result."""
        return not result.converged and result.steps < solver.max_steps

    @abstractmethod
    def run(self, batch: Batch) -> Sequence[Result | None]:
        """A problem that it turns out unable to hold has no result."""
