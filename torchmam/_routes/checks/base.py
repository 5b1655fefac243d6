"""What a check on the best path can do. Each does one or two of these three things."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from torchmam._problem.doubts import Doubt
from torchmam._problem.result import Result
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.workspace import Workspace

NOT_NEEDED = "it does not apply"  # a reason that the report leaves out
ROUGH_BOUND = 0.02  # how far off a refutation's bound may be


class Refutation(NamedTuple):
    """Proof that a path with a lower action exists."""

    bound: float  # the action is at most about this
    reason: str
    path: FirstPath | None  # from which that path may be found


class Check:
    """It passes, shows a lower path, or is not run and says why. The report holds which."""

    name: ClassVar[str]
    in_every_subspace: ClassVar[bool] = False  # and not only in the first

    def declines(self, survey: Survey, owner: int) -> str:
        """Why it cannot be run on problem number `owner`, or nothing if it can."""
        return ""

    def applies(self, survey: Survey, owner: int, result: Result) -> bool:
        """Whether there was anything to check, as it has turned out."""
        return True

    def rivals(self, survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
        """Within Newton's method: paths that may beat the first of `ranked`, and are then minimised too."""
        return []

    def refutes(self, survey: Survey, owner: int, result: Result) -> Refutation | None:
        """After any method has converged."""
        return None

    def doubt(self, survey: Survey, owner: int, result: Result, tolerance: float) -> Doubt | None:
        """At the very end, and also if it was not run: why another route may be as low, or lower."""
        return None

    @property
    def needs_newton(self) -> bool:
        return type(self).rivals is not Check.rivals
