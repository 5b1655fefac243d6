"""How the linear system of a Newton step is held and solved.

A new way is a subclass of `LinearSolver` in a file of its own, and `WholeSystem(ThatSolver())` in `METHODS`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

from torch import Tensor

from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.system import System
from torchmam._dynamics.white_modes import WhiteModes
from torchmam._memory import available
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.compliance import Compliance
from torchmam._solvers.newton.legendre import Iterate
from torchmam._solvers.newton.quadratic import Quadratic
from torchmam._solvers.newton.settings import Newton


class LinearSolver(ABC):
    """Its `quadratic` model gives a `Factor`, which solves for the step and finds the softest mode."""

    name: ClassVar[str]  # it follows "Newton's method"
    # Its work grows as the damping falls, and it solves only as accurately as it is asked to.
    iterative: ClassVar[bool] = False
    # One path may take all the memory, so paths go one at a time, and nothing beside them is kept.
    fills_device: ClassVar[bool] = False
    # It knows the whole covariance at the ends, and so can leave them to the linear theory.
    has_covariance: ClassVar[bool] = True
    # Its first meshes are fine already, and follow the flow's own times and turns.
    follows_flow: ClassVar[bool] = False

    @abstractmethod
    def pose(
        self,
        system: System,
        ends: Tensor,
        durations: Tensor | None,
        tolerance: float,
        points: Sequence[Sequence[FixedPoint | None]],
        modes: Sequence[WhiteModes],
    ) -> BoundaryProblem:
        """The problems between `ends (B, 2, n)`, which are at or near the fixed `points` if there are any."""

    @abstractmethod
    def quadratic(self, bvp: BoundaryProblem, point: Iterate, metric: Tensor) -> Quadratic:
        """The action to second order around `point`. Damping measures a step in `metric`."""

    @abstractmethod
    def compliance(self, bvp: BoundaryProblem, phi: Tensor, p: Tensor) -> Compliance:
        """At the Gauss points `(B, E, Q, n)`."""

    @abstractmethod
    def degree(self, variables: int) -> int:
        """Of a finished path."""

    @abstractmethod
    def element_bytes(self, variables: int, degree: int) -> float:
        """What one element takes at the peak of a step."""

    def budget(self, settings: Newton, like: Tensor) -> float:
        """The bytes for all elements."""
        return available(like.device)

    def select(self, members: Sequence[int]) -> Self:
        """For some members of the problem that it posed."""
        return self

    def lower_path(self, bvp: BoundaryProblem, point: Iterate, worthwhile: float) -> Iterate | None:
        """One lower by `worthwhile` than a stationary path, if a factor does not itself show a minimum."""
        return None
