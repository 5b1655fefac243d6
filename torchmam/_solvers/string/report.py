"""From the legs of an orbit to what the user sees."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.curves import running_sum
from torchmam._solvers.result import Result
from torchmam._solvers.string.action import Passage, passages
from torchmam._solvers.string.orbit import Leg

Pair = tuple[Result, Result]  # from start to end, and back


def along(chart: Chart, legs: Sequence[Leg], curves: Sequence[Tensor]) -> Pair:
    """Both ways along an orbit, not yet judged, for a `chart` of one member."""
    ways = [passages(chart, curve, leg.exit.saddle.scale) for leg, curve in zip(legs, curves, strict=True)]
    forward = [down if leg.onward else up for leg, (down, up) in zip(legs, ways, strict=True)]
    backward = [up if leg.onward else down for leg, (down, up) in zip(legs, ways, strict=True)]
    return _joined(chart, legs, forward), _joined(chart, legs[::-1], backward[::-1])


def unsolved(path: Tensor, message: str) -> Pair:
    """The string `(M + 1, n)` as it was left, with no action."""
    nothing = path.new_full((len(path),), math.nan)
    forward, backward = (
        Result(
            action=nothing[0],
            error_estimate=math.inf,
            converged=False,
            path=way,
            momentum=torch.zeros_like(way),
            time=nothing,
            cumulative_action=nothing,
            solver="string",
            message=message,
        )
        for way in (path, path.flip(0))
    )
    return forward, backward


def _joined(chart: Chart, legs: Sequence[Leg], parts: Sequence[Passage]) -> Result:
    z = torch.cat([parts[0].z[:1], *(part.z[1:] for part in parts)])
    p = torch.cat([parts[0].p[:1], *(part.p[1:] for part in parts)])
    path, momentum = chart.lift(z[None], p[None])
    spent = running_sum(torch.cat([part.action for part in parts]))
    hardest = legs[int(torch.stack([part.action.sum() for part in parts]).argmax())].exit.saddle
    return Result(
        action=spent[-1],
        error_estimate=math.inf,
        converged=False,
        path=path[0],
        momentum=momentum[0] / chart.weight,
        time=running_sum(torch.cat([part.time for part in parts])),
        cumulative_action=spent,
        saddle=chart.state(hardest.point[None])[0],
        unstable_directions=hardest.unstable,
        max_hamiltonian=torch.stack([part.energy for part in parts]).max().item(),
        solver="string",
    )
