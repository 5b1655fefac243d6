"""The global quasipotential of one variable, where the Hamilton-Jacobi equation is an integral."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.results import Quasipotential
from torchmam._analysis.landscapes.space import PhaseSpace
from torchmam._analysis.states import States
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.system import System
from torchmam._errors import ConvergenceError, InputError
from torchmam._solvers.momentum import zero_energy_momentum

_POINTS = 401
_TOLERANCE = 1e-10
_LEVELS = 15
_CUTS = 8
_MOST_PIECES = 2000  # that may need cutting at once, beyond the points asked for


def along_line(space: PhaseSpace, x: Tensor) -> Quasipotential:
    """At the points `x (K,)`. `dV/dx` is the root of `H(x, theta) = 0` other than 0."""
    model = space.model
    if x.ndim != 1 or len(x) < 2 or x.min() == x.max():
        raise InputError(f"x must be a list of at least two different points, but has shape {tuple(x.shape)}")
    if model._positive and x.min() < 0:
        raise InputError(f"x has a negative concentration, {x.min().item():g}")
    system, ends = space.chart, torch.stack(x.aminmax()).unsqueeze(-1).cpu().numpy()
    if not space.holds(ends).all():
        raise InputError(
            f"x must lie between {space.limits[0, 0]:g} and {space.limits[1, 0]:g}, which the totals allow"
        )
    check_hamiltonian(space.whole, *space.states(ends).unsqueeze(1))
    with torch.no_grad():
        cover = torch.linspace(x.min().item(), x.max().item(), _POINTS, dtype=x.dtype, device=x.device)
        nodes, places = torch.cat([x, _wells(system, torch.cat([x, cover]).unique())]).unique(
            return_inverse=True
        )
        rises, error = _integrals(lambda points: _momentum(system, points), nodes)
        value = _heights(rises)[places[: len(x)]]
        # At an absorbing state every momentum is a root, and the one meant is the limit from beside it.
        beside = torch.where(_drift(system, x) == 0, torch.lerp(x, cover.mean(), 1e-12), x)
        momentum = _momentum(system, beside) / system.weight
    return Quasipotential(x=x, value=value, momentum=momentum, error_estimate=error)


def around_states(space: PhaseSpace, states: States, count: int | None) -> Tensor:
    points = space.coordinates(torch.cat([torch.stack(list(states.values())), states.saddles]))
    low, high = points.min(), points.max()
    margin = 0.3 * (high - low) or abs(high) or 1.0
    low, high = np.clip([low - margin, high + margin], *space.limits[:, 0]).tolist()
    return torch.linspace(low, high, count or _POINTS, dtype=torch.float64, device=space.anchor.device)


def _drift(system: System, x: Tensor) -> Tensor:
    return system.drift(x.reshape(1, -1, 1)).reshape(x.shape)


def _wells(system: System, x: Tensor) -> Tensor:
    """The stable states among the sorted points `x`, where `V` has its minima."""
    drift = _drift(system, x)
    between = (drift[:-1] > 0) & (drift[1:] <= 0)
    left, right = x[:-1][between], x[1:][between]
    for _ in range(40 if len(left) else 0):
        middle = 0.5 * (left + right)
        rising = _drift(system, middle) > 0
        left, right = torch.where(rising, middle, left), torch.where(rising, right, middle)
    return right


def _momentum(system: System, x: Tensor) -> Tensor:
    """H is convex, so against the drift it is negative up to its other root."""
    drift = _drift(system, x)
    if drift.isnan().any():
        raise InputError(f"the drift is NaN at x = {x[drift.isnan()][0].item():g}")
    against = -drift.sign()
    found = zero_energy_momentum(system, x.reshape(1, -1, 1), against.reshape(1, -1, 1), _TOLERANCE)
    return against * found.action.reshape(x.shape)


def _integrals(function: Callable[[Tensor], Tensor], nodes: Tensor) -> tuple[Tensor, float]:
    """The integral between each pair of `nodes`, by Gauss's rule on pieces that are cut where needed."""
    points, weights = (nodes.new_tensor(part) for part in np.polynomial.legendre.leggauss(8))
    shares = torch.stack([2 + 2 * points, 1 + points, 3 + points]) / 4  # the whole piece, and its halves
    left, width, owner = nodes[:-1], nodes.diff(), torch.arange(len(nodes) - 1, device=nodes.device)
    total, error, allowed = torch.zeros_like(left), 0.0, 0.0
    for level in range(_LEVELS):
        sums = function(left[:, None, None] + width[:, None, None] * shares) @ weights * width[:, None]
        fine = 0.25 * (sums[:, 1] + sums[:, 2])
        change = (fine - 0.5 * sums[:, 0]).abs().nan_to_num(0.0, 0.0)
        allowed = allowed or _TOLERANCE * fine.nan_to_num(0.0, 0.0, 0.0).abs().sum().item()
        again = change > allowed / len(nodes)
        if level == _LEVELS - 1 or again.sum() > _MOST_PIECES + len(nodes):
            again = torch.zeros_like(again)
        total.index_add_(0, owner[~again], fine[~again])
        error += change[~again].sum().item()
        if not again.any():
            break
        left, width, owner = left[again], width[again] / _CUTS, owner[again].repeat(_CUTS)
        left, width = torch.cat([left + cut * width for cut in range(_CUTS)]), width.repeat(_CUTS)
    if error > 1e5 * allowed:
        raise ConvergenceError(
            f"the integral does not converge near x = {left[change.argmax()].item():g}, where the noise may "
            "vanish faster than the drift; choose points that stay clear of it"
        )
    return total, 2 * error + 1e-3 * allowed


def _heights(rises: Tensor) -> Tensor:
    """Values at the nodes, with the lowest at 0. What lies beyond an infinite rise is infinite."""
    up, down = (rises == math.inf).nonzero()[:, 0].tolist(), (~(rises > -math.inf)).nonzero()[:, 0].tolist()
    first, last = max(down, default=-1) + 1, min(up, default=len(rises))
    if first > last:
        raise InputError("the noise cannot cross some point either way, so there is no global quasipotential")
    heights = rises.new_full((len(rises) + 1,), math.inf)
    heights[first : last + 1] = torch.cat([rises.new_zeros(1), rises[first:last].cumsum(0)])
    return heights - heights.min()
