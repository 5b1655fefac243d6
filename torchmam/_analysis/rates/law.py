"""The rate of a solved transition: every route of the lowest action, with its copies, added up."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.rates import validity
from torchmam._analysis.rates.climb import Climb, climb_of
from torchmam._analysis.rates.ends import NoLawError
from torchmam._analysis.rates.orbit import stage_times
from torchmam._analysis.rates.prefactor import gauge_at, prefactor
from torchmam._analysis.rates.result import Condition, Rate
from torchmam._analysis.rates.symmetry import Images, pinning, slide
from torchmam._checks import as_number
from torchmam._dynamics.curves import interpolate
from torchmam._errors import InputError
from torchmam._solvers.result import Result
from torchmam.models._base import Model

TOLERANCE = 1e-4
MOST_VARIABLES = 512  # every step is dense, and the cost grows as the cube
_FINEST = 1e-5  # the tails are cut off at a tenth of this
_SLIDING = (
    3e-3  # the grid's hold on a nucleus, over that of a spring; half of it is an error of the prefactor
)
_WEAK = 0.1  # of the unstable rate. Along a second unstable mode the Riccati equation diverges from 1/2 on
_ALONG = 0.99  # the cosine between the last momentum and the normal of the basin's edge
_SAME_ROUTE = 0.05  # in units of the climb: how well the action so far fixes a point of a solver's path
_SAME_ACTION = 1e-3  # relative: the most that sharpening may change an action
_TIE = 1e-6  # relative: sharpened actions are better than this
_SHARES = (0.25, 0.5, 0.75)  # of the action: the points by which routes are told apart


class _Route(NamedTuple):
    log: float  # of the prefactor of all its copies
    action: float
    power: float
    error: float
    images: Images
    conditions: list[Condition]
    failure: str


def as_tolerance(value: Any, name: str) -> float:
    if not _FINEST <= (tolerance := as_number(value, name)) < 1:
        raise InputError(
            f"{name} is relative, and must be at least {_FINEST:g} and below 1, not {tolerance:g}"
        )
    return tolerance


def rate_tolerance(rates: Any) -> float:
    """For the argument `rates` of an analysis: true, false or a tolerance. 0 stands for no rates."""
    return (
        TOLERANCE * rates if isinstance(rates, bool) else as_tolerance(rates, "rates, unless True or False,")
    )


def require_law(model: Model, state: Tensor) -> None:
    """Refuse what can be refused before a path is solved."""
    if model._no_prefactor:
        raise NoLawError(f"{type(model).__name__} is a class with no known prefactor: {model._no_prefactor}")
    if len(state) > MOST_VARIABLES:
        raise NoLawError(
            f"a prefactor takes at most {MOST_VARIABLES} variables, and the model has {len(state)}"
            + (f"; besides, {white}" if (white := validity.white_noise(model, state)) else "")
        )


def rate_along(
    model: Model, results: Sequence[Result], tolerance: float = TOLERANCE, *, onward: bool = False
) -> Rate:
    """The rate along the lowest of `results`, which all lead from one state to another, or to its saddles.

    For a path that ends on a saddle it is that of getting there, or with `onward` that of crossing it.
    Raises `NoLawError` for a class of transition that is not covered.
    """
    began = time.perf_counter()
    paths = sorted((p for r in results for p in (r, *r.local_minima)), key=lambda path: path.action.item())
    best = min(results, key=lambda result: result.action.item())
    if not best.converged:
        return without_law(best, f"the path {best.message}")
    if best.action.isinf():
        return dataclasses.replace(
            without_law(best, best.message),
            prefactor=best.path.new_zeros(()),
            error_estimate=0.0,
            converged=True,
        )
    if best.duration is not None or best.action == 0:
        raise NoLawError("a rate needs a path of free duration that climbs out of a stable state")
    require_law(model, best.path[0])
    with torch.no_grad():
        routes, rivals = _routes(model, best, paths, tolerance, onward)
        white = validity.white_noise(model, best.path[0])
    action = min(route.action for route in routes)
    rivals += [route.action for route in routes if route.action > (1 + _TIE) * action]
    routes = [route for route in routes if route.action <= (1 + _TIE) * action]
    power = min(route.power for route in routes)
    routes = [route for route in routes if route.power == power]
    conditions = [validity.barrier(action), *(c for route in routes for c in route.conditions)]
    conditions += [validity.rival(action, min(rivals))] if rivals else []
    conditions += [(0.0, 0.0, white)] if white else []
    conditions = [c for c in conditions if c == conditions[0] or c[0] > 0 or c[1] < conditions[0][1]]
    conditions = list(dict.fromkeys(conditions))
    doubts = [
        f"above a noise of {most:.3g}, {reason}" if most else reason
        for _, most, reason in conditions
        if most < action / validity.PRACTICAL
    ]
    doubts += [text for text in best.warnings if not text.startswith("two routes tie")]  # they are added
    failure = next((route.failure for route in routes if route.failure), "")
    return Rate(
        action=best.path.new_tensor(action),
        prefactor=best.path.new_tensor([route.log for route in routes]).exp().sum(),
        power=power,
        error_estimate=max(route.error for route in routes),
        converged=not failure,
        routes=round(sum(route.images.count for route in routes)),
        message="did not converge: " + "; ".join([failure, *doubts]) if failure else "converged",
        warnings=tuple(doubts),
        conditions=tuple(conditions),
        path=best,
        seconds=time.perf_counter() - began,
    )


def rate_or_reason(
    model: Model, results: Sequence[Result], tolerance: float = TOLERANCE, *, onward: bool = True
) -> Rate:
    """For one transition among many: a class that is not covered is marked, and the rest go on."""
    try:
        return rate_along(model, results, tolerance, onward=onward)
    except NoLawError as error:
        return without_law(min(results, key=lambda result: result.action.item()), str(error))


def without_law(path: Result, message: str) -> Rate:
    action = path.action.detach()
    return Rate(
        action=action,
        prefactor=torch.full_like(action, math.nan),
        power=0.0,
        error_estimate=math.inf,
        converged=False,
        routes=0,
        message=message,
        path=path,
    )


def _routes(
    model: Model, best: Result, paths: list[Result], tolerance: float, onward: bool
) -> tuple[list[_Route], list[float]]:
    """The distinct routes that may be as low as `best`, and the actions of the dearer ones."""
    routes, rivals = [_route(model, best, tolerance, onward)], []
    for other in paths:
        if other is best or routes[0].failure or not other.action.isfinite():
            continue
        if _is_among(routes, _marks(other)):
            continue
        excess = (other.action - best.action).item()
        if excess > _SAME_ACTION * best.action:
            rivals.append(other.action.item())
            continue
        try:
            route = _route(model, other, tolerance, onward)
        except NoLawError as error:
            if excess > best.error_estimate + other.error_estimate + _TIE * best.action:
                rivals.append(other.action.item())
            else:
                routes[0] = routes[0]._replace(failure=f"another route is as low, and for that one {error}")
        else:  # a rough path may turn out to be one that is known
            routes += [] if _is_among(routes, route.images.marks) else [route]
    return routes, rivals


def _is_among(routes: list[_Route], marks: Tensor) -> bool:
    return min(route.images.distance(marks) for route in routes) < _SAME_ROUTE


def _route(model: Model, result: Result, tolerance: float, onward: bool) -> _Route:
    climb, end = climb_of(model, result), result.path[-1].detach()
    rises = pinning(climb, end)
    holds = {axis: _hold(climb, axis, rise) for axis, rise in rises.items()}
    axes = [axis for axis, hold in holds.items() if hold < _SLIDING]
    _require_one_way_down(climb)
    found = prefactor(climb, axes, tolerance)
    failure = found.failure
    if (
        not failure
        and abs(found.action - climb.action) > _SAME_ACTION * climb.action + 10 * result.error_estimate
    ):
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
    on_top = (climb.chart.coordinates(end) - climb.top.point.chunk(2)[0]).abs().max() < _SAME_ROUTE**2
    halves = (
        2 if on_top and not (onward or climb.top.extinct) else 1
    )  # half of those that get there fall back
    return _Route(
        found.log + math.log(halves * images.count), action, power, error, images, conditions, failure
    )


def _hold(climb: Climb, axis: int, rise: float) -> float:
    """The curvature of an action that rises as a cosine between the sites, over that of the axis's spring."""
    centre = climb.orbit.nodes[climb.orbit.middle]
    spring = gauge_at(climb, centre, [axis]).covectors[1] @ slide(climb, centre, axis).chunk(2)[0]
    return 2 * math.pi**2 * rise / spring.item() ** 2


def _require_one_way_down(climb: Climb) -> None:
    """A second mode may grow, if it lies in the edge of the basin and paths cross before it matters."""
    top, orbit = climb.top, climb.orbit
    if top.extinct or top.second_growth < _WEAK**2:
        return
    momenta = orbit.nodes.chunk(2, -1)[1]
    late = momenta[(momenta.norm(dim=-1) > _WEAK * momenta.norm(dim=-1).max()).nonzero().max()]
    along = (late @ top.hessian @ late / (top.hessian.trace() * (late @ late))).sqrt()
    if top.second_growth > _WEAK or along < _ALONG:
        raise NoLawError(
            f"the barrier has {int((top.eigenvalues.real > 0).sum())} unstable directions, and no "
            "prefactor is known for this class; the action still gives the exponent"
        )


def _marks(result: Result) -> Tensor:
    spent = result.cumulative_action / result.cumulative_action[-1]
    return interpolate(result.path, spent, spent.new_tensor(_SHARES))


def _sharp_marks(climb: Climb) -> Tensor:
    orbit, n = climb.orbit, len(climb.start.state)
    z = orbit.at(stage_times(stage_times(orbit.times)))
    spent = (0.5 * (z[1:, n:] + z[:-1, n:]) * z[:, :n].diff(dim=0)).sum(-1).clamp_min(0).cumsum(0)
    return climb.lift(interpolate(z[1:], spent / spent[-1], spent.new_tensor(_SHARES)))[0]
