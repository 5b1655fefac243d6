"""From the legs of an orbit to what the user sees."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.graph import Leg
from torchmam._numerics.curves import running_sum
from torchmam._problem.result import Result
from torchmam._solvers.string.action import Traversal, traversals

Pair = tuple[Result, Result]  # from start to end, and back
_FLOOR = 3e-7  # the relative error from the straight pieces that join a trajectory to its fixed points


def along(chart: Chart, legs: Sequence[Leg]) -> Pair:
    """Both ways along an orbit, not yet judged, for a `chart` of one member."""
    curves = [chart.coordinates(torch.cat([leg.top.state[None], leg.descent.path])) for leg in legs]
    extent = torch.cat(curves).aminmax(dim=0)
    scale = (extent.max - extent.min).clamp_min(1e-9 * (extent.max - extent.min).max())
    ways = [traversals(chart, _thinned(curve, scale), scale) for curve in curves]
    forward = [up if leg.climbs else down for leg, (down, up) in zip(legs, ways, strict=True)]
    backward = [down if leg.climbs else up for leg, (down, up) in zip(legs, ways, strict=True)]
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


def judged(result: Result, coarser: Result, tolerance: float, steps: int) -> Result:
    """`result` with its error, from the same orbit followed less finely."""
    action, before = result.action.item(), coarser.action.item()
    error = abs(action - before) + _FLOOR * abs(action)
    error = math.inf if math.isnan(error) else error
    if action == before == math.inf:
        error, message = 0.0, "impossible: the noise cannot push the system back along the orbit"
    elif not math.isfinite(action):
        error, message = math.inf, "found no momentum on part of the orbit; check that H is finite there"
    elif error <= tolerance * abs(action):
        message = "converged"
    else:
        message = f"stopped with an error of {error:.1e} in an action of {action:.6g}; loosen tolerance"
    converged = math.isfinite(error) and error <= tolerance * abs(action)
    return dataclasses.replace(
        result, error_estimate=error, converged=converged, message=message, steps=steps
    )


def _thinned(curve: Tensor, scale: Tensor) -> Tensor:
    """Without the points that crowd where the flow has settled."""
    lengths = (curve.diff(dim=0) / scale).norm(dim=-1)
    remaining = lengths.flip(0).cumsum(0).flip(0)
    return torch.cat([curve[:-1][(lengths > 0) & (remaining > 1e-5 * remaining[0])], curve[-1:]])


def _joined(chart: Chart, legs: Sequence[Leg], parts: Sequence[Traversal]) -> Result:
    z = torch.cat([parts[0].z[:1], *(part.z[1:] for part in parts)])
    p = torch.cat([parts[0].p[:1], *(part.p[1:] for part in parts)])
    path, momentum = chart.lift(z[None], p[None])
    spent = running_sum(torch.cat([part.action for part in parts]))
    hardest = legs[int(torch.stack([part.action.sum() for part in parts]).argmax())].top
    return Result(
        action=spent[-1],
        error_estimate=math.inf,
        converged=False,
        path=path[0],
        momentum=momentum[0] / chart.weight,
        time=running_sum(torch.cat([part.time for part in parts])),
        cumulative_action=spent,
        saddle=hardest.state.clone(),
        unstable_directions=hardest.unstable,
        max_hamiltonian=torch.stack([part.energy for part in parts]).max().item(),
        solver="string",
    )
