"""Another route may be as low as the best, and then their rates add."""

from __future__ import annotations

from torchmam._problem.doubts import Doubt, Tie
from torchmam._problem.result import Result
from torchmam._routes.checks.base import Check
from torchmam._routes.ranking import outline, same_route
from torchmam._routes.survey import Survey

_CHEAP = 0.5  # of the mean action per length: below this equal paths may stray apart


class Ties(Check):
    name = "routes of equal action"

    def doubt(self, survey: Survey, owner: int, result: Result, tolerance: float) -> Doubt | None:
        action = result.action.item()
        for other in result.local_minima:
            if (
                other.action.item() - action
                > other.error_estimate + result.error_estimate + tolerance * action
            ):
                continue
            outlines = [
                outline(survey, owner, r.path, r.time, r.cumulative_action, _CHEAP) for r in (result, other)
            ]
            if not same_route(survey, outlines, (action, action), 1.0):
                return Tie(
                    f"local_minima holds another with an action of {other.action.item():.7g}, "
                    "such as a mirror image, and their rates add"
                )
        return None
