"""The climb of a solved path, in coordinates fit for dense algebra, with the tails that solvers cut off."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.laws.ends import (
    DetourError,
    Start,
    Top,
    fixed_point,
    start_near,
    top_near,
    vector_field,
)
from torchmam._analysis.laws.orbit import STAGES, Instanton, mesh, stage_times
from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.derivatives import stationary_covariance
from torchmam._dynamics.system import System
from torchmam._numerics.curves import interpolate
from torchmam._problem.result import Result
from torchmam.models._base import Model
from torchmam.models._network.spent import without_spent_species

_TRUSTED = 0.02  # in units of the climb: nearer to a fixed point, a solver's times are stand-ins
_TAIL = 14.0  # e-folds of the slowest mode from there on; the prefactor's error is about what is left
_WIDENING = 1.5  # of each element of a tail over the one before
_SLOWEST = 2.0  # a mode of the saddle that is this much slower than its growth outlasts the momentum
_PAUSE = 1e-3  # of the largest momentum: below this, a path is following the flow
_NEUTRAL = 1e3  # times the pace of the climb: `newton_step` then leaves modes alone that are 1e4 times slower
_RARE = 1e-3  # in units of the climb: a concentration or momentum that needs no relative accuracy yet
_PER_LENGTH = 2.0  # first elements per unit of distance,
_PER_EFOLD = 0.5  # and per e-fold of the speed, the momentum or a concentration, whichever changes most


class Climb(NamedTuple):
    """From a stable state to the top. In `chart` each variable ranges over about 1, and none is conserved."""

    model: Model
    chart: Chart
    start: Start
    top: Top
    action: float
    orbit: Instanton  # a first guess
    guess: Callable[[float], Instanton]  # the same on a mesh that is so many times finer

    def lift(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The model's `phi` and `theta` at `z (..., 2 n)`."""
        phi, p = self.chart.lift(*z[None].chunk(2, -1))
        return phi[0], p[0] / self.chart.weight

    def energy(self, phi: Tensor, theta: Tensor) -> Tensor:
        """H in the model's own variables."""
        return self.chart.system.energy(phi[None], theta[None] * self.chart.weight)[0]

    def distance(self, z: Tensor, other: Tensor | float = 0.0) -> Tensor:
        """The largest difference in any coordinate, with the momentum in units of its own largest value."""
        return _size(z - other, self.orbit.nodes)


def climb_of(model: Model, result: Result) -> Climb:
    """Raises a `NoLawError` unless the path is one climb from a stable state to a saddle or to extinction."""
    path, action = result.path.detach(), result.action.item()
    summit = path[-1] if result.saddle is None else result.saddle.to(path)
    models, ends = without_spent_species([model], path[None, [0, -1]])
    system = System(models, path[0])
    chart = _chart(system, torch.cat([ends[0, :1], path]), action)
    z = torch.cat(chart.lower(path, result.momentum.detach() * system.weight), -1)
    n, summit = z.shape[-1] // 2, chart.coordinates(summit)
    spent = result.cumulative_action.detach() / action
    halfway = int((spent - 0.5).abs().argmin())
    start, summit = start_near(chart, z[0, :n]), _first_rest(chart, z, result.time, halfway, summit)
    to_start, to_top = (_remoteness(chart, z[:, :n], state) for state in (start.state, summit))
    arrival = halfway + int(to_top[halfway:].argmin())
    first = min(int((to_start > _TRUSTED).int().argmax()), halfway - 1)
    last = max(arrival - int((to_top[: arrival + 1] > _TRUSTED).flip(0).int().argmax()), halfway + 1)
    _require_one_climb(z[first : last + 1, n:], start)
    top = top_near(chart, summit, z[last], z[halfway])
    times = result.time.detach() - result.time[halfway]
    guess = partial(
        _with_tails, chart, start, top, times[first : last + 1], z[first : last + 1], halfway - first
    )
    return Climb(model, chart, start, top, action, guess(1.0), guess)


def _chart(system: System, path: Tensor, action: float) -> Chart:
    """A variable's unit is its range, or else how far it fluctuates at a noise as large as the action."""
    free = chart_for(system, path[None], logs=False)
    z = free.coordinates(path)
    variance = stationary_covariance(free, z[:1])[0].diagonal().nan_to_num(0.0, 0.0, 0.0)
    unit = torch.maximum(z.amax(0) - z.amin(0), (action * variance.clamp_min(0)).sqrt())
    unit = torch.where(unit > 1e-12 * z.abs().amax(0), unit, unit.max()).unsqueeze(-1)
    if free.basis is None or free.dual is None:
        return Chart(system, torch.zeros_like(path[:1]), unit[:, 0].diag(), (1 / unit[:, 0]).diag())
    return Chart(system, free.origin, free.basis * unit, free.dual / unit)


def _first_rest(chart: Chart, z: Tensor, times: Tensor, halfway: int, summit: Tensor) -> Tensor:
    """Where the climb ends. A path may go on for free to another saddle, such as a shifted copy."""
    phi, p = z.chunk(2, -1)
    still_to_come = p.abs().amax(-1).flip(0).cummax(0)[0].flip(0)
    spent = int((still_to_come < _PAUSE * still_to_come[0]).int().argmax())
    if spent <= halfway or not _remoteness(chart, phi[spent], summit) > _TRUSTED:
        return summit
    duration = (times[halfway + 1] - times[halfway - 1]) / _size(z[halfway + 1] - z[halfway - 1], z)
    rest = fixed_point(chart, phi[spent], _NEUTRAL / duration.item())
    return rest if _remoteness(chart, phi[spent], rest) < _TRUSTED else summit


def _remoteness(chart: Chart, z: Tensor, state: Tensor) -> Tensor:
    """Kinetics is linear only while each species that is present stays near its own concentration."""
    unit = torch.where(state > 0, state.clamp(_RARE, 1), 1.0) if chart.positive else 1.0
    return ((z - state) / unit).abs().amax(-1)


def _require_one_climb(momentum: Tensor, start: Start) -> None:
    size = ((momentum @ start.covariance) * momentum).sum(-1).clamp_min(0).sqrt()
    around = torch.minimum(size.cummax(0)[0], size.flip(0).cummax(0)[0].flip(0))
    if ((size < _PAUSE * around) & (around > math.sqrt(_PAUSE) * size.max())).any():
        raise DetourError(
            "the path stops at a third state or saddle on its way, so the wait has no single rate; "
            "state_network(model, rates=True) gives the passage times through such states"
        )


def _size(difference: Tensor, reference: Tensor) -> Tensor:
    n = difference.shape[-1] // 2
    by_p = difference[..., n:].abs().amax(-1) / reference[..., n:].abs().max()
    return torch.maximum(difference[..., :n].abs().amax(-1), by_p)


def _with_tails(
    chart: Chart, start: Start, top: Top, times: Tensor, z: Tensor, middle: int, density: float
) -> Instanton:
    """The points `z`, continued exponentially into both fixed points."""
    fixed = torch.stack([start.point, top.point])
    lengths, (phi, p) = _size(z.diff(dim=0), z), z.chunk(2, -1)
    speeds = (lengths / times.diff()).log().nan_to_num(0.0, 0.0, 0.0)
    momenta = p.abs().amax(-1, keepdim=True)
    levels = torch.cat([momenta / momenta.max(), *[phi.abs()] * chart.positive], -1)
    efolds = (levels + _RARE).log().diff(dim=0).abs().amax(-1)
    efolds = torch.maximum(efolds, speeds.diff(prepend=speeds[:1]).abs())
    pieces = _PER_LENGTH * lengths + _PER_EFOLD * efolds + 1e-9
    offsets = z[[0, -1]] - fixed
    paces = (_size(vector_field(chart, z[[0, -1]]), z) / _size(offsets, z)).tolist()
    growth = top.eigenvalues[0].real.item()
    slowest = (start.slowest, top.slowest if top.extinct else max(top.slowest, growth / _SLOWEST))
    tails, decays = [], []
    for pace, slow, offset, point in zip(paces, slowest, offsets, fixed, strict=True):
        pace = max(pace, slow)
        count = math.ceil(math.log(1 + (_WIDENING - 1) * _TAIL * pace / (2 * slow), _WIDENING))
        tails.append(times.new_tensor([2 / pace * _WIDENING**k for k in range(count)]).cumsum(0))
        decays.append((pace, offset, point))
    known = torch.cat([times[0] - tails[0].flip(0), times, times[-1] + tails[1]])
    middle += len(tails[0])
    pieces = density * torch.cat([torch.ones_like(tails[0]), pieces, torch.ones_like(tails[1])])
    nodes, middle = mesh((known[: middle + 1], pieces[:middle]), (known[middle:], pieces[middle:]))

    def at(wanted: Tensor) -> Tensor:
        value = interpolate(z, times, wanted)
        for beyond, (pace, offset, point) in zip(
            (times[0] - wanted, wanted - times[-1]), decays, strict=True
        ):
            beyond = beyond.unsqueeze(-1)
            value = torch.where(beyond > 0, point + offset * torch.exp(-pace * beyond.abs()), value)
        return value

    return Instanton(nodes, at(nodes), at(stage_times(nodes)).unflatten(0, (-1, STAGES)), middle)
