"""Choosing among the paths of one problem, and saying how sure the choice is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions, interpolate
from torchmam._routes.survey import Survey
from torchmam._solvers.result import Result

_SAME = 0.03  # of the length of the climb: the mean distance at which two paths take one route


class Standing(NamedTuple):
    action: float
    converged: bool
    unstable: int = 0  # directions of its saddle


def lowest(standings: Sequence[Standing], margin: float) -> int:
    """The index of the lowest path, or of the first converged one within `margin` of it.

    A failed path wins if it is lower than that, since it shows the others to be wrong. Of equals, one through
    a saddle with more unstable directions is the simpler: the others pass it too.
    """
    actions = [math.inf if math.isnan(standing.action) else standing.action for standing in standings]
    limit = min(actions) + (margin if math.isfinite(margin) else 0.0)
    tied = [
        index for index, standing in enumerate(standings) if standing.converged and actions[index] <= limit
    ]
    return max(tied, key=lambda index: standings[index].unstable, default=actions.index(min(actions)))


def outline(survey: Survey, owner: int, path: Tensor, time: Tensor, spent: Tensor) -> Tensor:
    """Where a path `(M + 1, n)` spends each part of its action, in spans from its start. The rest is free."""
    scales = survey.scales.select([owner])
    z = scales.coordinates(path[None])[0]
    z = (z - z[0]) / scales.span[0]
    if not survey.geometric:
        z = torch.cat([z, (4 * time / time[-1]).unsqueeze(-1)], -1)
    spent = spent.nan_to_num(0.0).cummax(0)[0]
    return interpolate(z, spent / spent[-1].clamp_min(1e-300), fractions(35, z)[1::2])


def same_route(
    survey: Survey, outlines: Sequence[Tensor], actions: Sequence[float], closeness: float
) -> bool:
    """Whether two paths, whose actions are known to `closeness` of themselves, are one."""
    difference, grid = abs(actions[0] - actions[1]) / max(*actions, 1e-300), survey.system.grid
    if grid is not None and grid.cells > 2 and difference < 0.05 * closeness:
        return True  # one is a translation or a reflection of the other
    a, b = outlines
    return difference <= closeness and bool((a - b).abs().amax(-1).mean() <= _SAME * a.abs().max())


def warnings(survey: Survey, owner: int, best: Result, tolerance: float) -> tuple[str, ...]:
    """Why another route may be as low as `best`, or lower."""
    found, action = list(dict.fromkeys(survey.warnings[owner])), best.action.item()
    count = best.unstable_directions
    if (
        best.saddle is not None
        and count != 1
        and not (survey.points[owner][1] and survey.points[owner][1].unstable)
    ):
        found.append(
            f"the barrier has {count or 'many'} unstable directions, so a route through a smaller nucleus "
            "may be lower; the search found none"
        )
    for other in best.local_minima:
        if other.action.item() - action <= other.error_estimate + best.error_estimate + tolerance * action:
            found.append(
                f"two routes tie: local_minima holds another with an action of {other.action.item():.7g}, "
                "such as a mirror image, and their rates add"
            )
            break
    return tuple(found)
