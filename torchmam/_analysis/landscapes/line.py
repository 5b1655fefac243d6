"""The global quasipotential of one variable, where the Hamilton-Jacobi equation is an integral."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.results import Quasipotential
from torchmam._analysis.states import stable_states
from torchmam._checks import as_device, as_tensor
from torchmam._dynamics.contract import as_model, check_hamiltonian
from torchmam._dynamics.system import System
from torchmam._errors import ConvergenceError, InputError
from torchmam._solvers.momentum import zero_energy_momentum
from torchmam.models._base import Model

_POINTS = 401
_TOLERANCE = 1e-10
_LEVELS = 15
_CUTS = 8
_MOST_PIECES = 2000  # that may need cutting at once, beyond the points asked for


def quasipotential(
    model: Model, x: Any = None, *, device: str | torch.device | None = None
) -> Quasipotential:
    """`V(x)` for a model of one variable, such that its stationary density goes as `exp(-V / noise)`.

    `dV/dx` is the root of `H(x, theta) = 0` other than 0. Within a basin, `V` rises by the minimum action
    from its stable state.

    Args:
        x: the points, in any order. By default 401 points that cover the stable states.
    """
    if as_model(model)._size not in (None, 1):
        raise InputError(f"a global quasipotential needs one variable, but the model has {model._size}")
    x = _around_states(model, device) if x is None else as_tensor(x, "x").detach()
    x = x.to(as_device(device, x.device)).squeeze(-1) if x.ndim == 2 else x.to(as_device(device, x.device))
    if x.ndim != 1 or len(x) < 2 or x.min() == x.max():
        raise InputError(f"x must be a list of at least two different points, but has shape {tuple(x.shape)}")
    if model._positive and x.min() < 0:
        raise InputError(f"x has a negative concentration, {x.min().item():g}")
    system = System([model], x[:1])
    check_hamiltonian(system, x.min().reshape(1, 1), x.max().reshape(1, 1))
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


def _around_states(model: Model, device: str | torch.device | None) -> Tensor:
    states = stable_states(model, device=device)
    points = torch.cat([torch.stack(list(states.values())), states.saddles])
    if points.shape[1] != 1:
        raise InputError(f"a global quasipotential needs one variable, but the model has {points.shape[1]}")
    low, high = points.min().item(), points.max().item()
    margin = 0.3 * (high - low) or abs(high) or 1.0
    low = max(low - margin, 0.0) if model._positive else low - margin
    return torch.linspace(low, high + margin, _POINTS, dtype=points.dtype, device=points.device)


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
