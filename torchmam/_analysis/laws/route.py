"""The law of one route with all its copies, and the range of noise in which it holds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.laws import validity
from torchmam._analysis.laws.climb import Climb, climb_of
from torchmam._analysis.laws.ends import NoLawError
from torchmam._analysis.laws.orbit import stage_times
from torchmam._analysis.laws.prefactor import gauge_at, prefactor
from torchmam._analysis.laws.result import Condition
from torchmam._analysis.laws.symmetry import Images, pinning, slide
from torchmam._numerics.curves import interpolate
from torchmam._problem.result import Result
from torchmam.models._base import Model

SAME_ROUTE = 0.05  # in units of the climb: how well the action so far fixes a point of a solver's path
SAME_ACTION = 1e-3  # relative: the most that sharpening may change an action
_ON_TOP = 2.5e-3  # in units of the climb: an end this near to the saddle is the saddle
_SLIDING = 3e-3  # the grid's hold on a nucleus, over that of a spring; half of it is an error of the law
_WEAK = 0.1  # of the unstable rate. Along a second unstable mode the Riccati equation diverges from 1/2 on
_NEUTRAL = 0.01  # of the unstable rate: a second mode as slow as this may be a translation
_LATE = 0.1  # of the largest momentum: where its last direction is read
_ALONG = 0.99  # the cosine between that direction and the normal of the basin's edge
_SHARES = (0.25, 0.5, 0.75)  # of the action: the points by which routes are told apart


class Route(NamedTuple):
    """One term of a law, with all its `copies`. The route may lead over a barrier, or to an event."""

    log: float  # of the prefactor
    action: float
    power: float
    error: float
    failure: str
    copies: float = 1
    conditions: Sequence[Condition] = ()
    doubts: Sequence[str] = ()


def route_of(model: Model, result: Result, tolerance: float, onward: bool) -> tuple[Route, Images]:
    """`onward` is as in `rate_along`."""
    climb, end = climb_of(model, result), result.path[-1].detach()
    rises = pinning(climb, end)
    holds = {axis: _hold(climb, axis, rise) for axis, rise in rises.items()}
    axes = [axis for axis, hold in holds.items() if hold < _SLIDING]
    _require_one_way_down(climb)
    found = prefactor(climb, axes, tolerance)
    failure = found.failure
    allowed = SAME_ACTION * climb.action + 10 * result.error_estimate
    if not failure and abs(found.action - climb.action) > allowed:
        failure = (
            f"the path has an action of {climb.action:.7g}, but the nearest solution of Hamilton's equations "
            f"has {found.action:.7g}; it may belong to another model, or to other values"
        )
    sharp = climb._replace(orbit=found.orbit)
    images = Images(sharp, end, _sharp_marks(sharp), axes)
    conditions = [validity.lattice(rise, axis in axes) for axis, rise in rises.items()]
    conditions.append(validity.weak_damping(climb))
    if len(axes) == len(rises):  # or the hold of the lattice is the softest, and has its own condition
        conditions.append(validity.soft_path(sharp, found.spread))
    if not climb.top.extinct:
        conditions.append(validity.soft_saddle(climb, found.spread, len(rises)))
    power = 0.0 - 0.5 * (len(axes) + climb.top.extinct)
    error = found.error + sum(holds[axis] for axis in axes) / 2
    action = climb.action if failure else found.action
    on_top = (climb.chart.coordinates(end) - climb.top.point.chunk(2)[0]).abs().max() < _ON_TOP
    # Half of the paths that reach a saddle fall back.
    halves = 2 if on_top and not (onward or climb.top.extinct) else 1
    log = found.log + math.log(halves * images.count)
    return Route(log, action, power, error, failure, images.count, conditions, images.doubts), images


def _hold(climb: Climb, axis: int, rise: float) -> float:
    """The curvature of an action that rises as a cosine between the sites, over that of the axis's spring."""
    centre = climb.orbit.nodes[climb.orbit.middle]
    spring = gauge_at(climb, centre, [axis]).covectors[1] @ slide(climb, centre, axis).chunk(2)[0]
    return 2 * math.pi**2 * rise / spring.item() ** 2


def _require_one_way_down(climb: Climb) -> None:
    """A second mode may grow, if it lies in the edge of the basin and paths cross before it matters."""
    top, orbit = climb.top, climb.orbit
    if top.extinct or top.second_growth < _NEUTRAL:
        return
    momenta = orbit.nodes.chunk(2, -1)[1]
    late = momenta[(momenta.norm(dim=-1) > _LATE * momenta.norm(dim=-1).max()).nonzero().max()]
    along = (late @ top.hessian @ late / (top.hessian.trace() * (late @ late))).sqrt()
    if top.second_growth > _WEAK or along < _ALONG:
        raise NoLawError(
            f"the barrier has {int((top.eigenvalues.real > 0).sum())} unstable directions, and no "
            "prefactor is known for this class; the action still gives the exponent"
        )


def marks_of(result: Result) -> Tensor:
    """`(2, K, n)`: phi and theta at the points of a path at which it has spent fixed shares of its action."""
    spent = result.cumulative_action / result.cumulative_action[-1]
    return torch.stack(
        [interpolate(part, spent, spent.new_tensor(_SHARES)) for part in (result.path, result.momentum)]
    )


def _sharp_marks(climb: Climb) -> Tensor:
    orbit, n = climb.orbit, len(climb.start.state)
    z = orbit.at(stage_times(stage_times(orbit.times)))
    spent = (0.5 * (z[1:, n:] + z[:-1, n:]) * z[:, :n].diff(dim=0)).sum(-1).clamp_min(0).cumsum(0)
    return torch.stack(climb.lift(interpolate(z[1:], spent / spent[-1], spent.new_tensor(_SHARES))))
