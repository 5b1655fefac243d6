"""Continuous families of fixed points, such as all phases of a synchronised state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.system import System
from torchmam._numerics.curves import wrapped
from torchmam._numerics.roots import polish_root
from torchmam._numerics.seeded import seeded_normal
from torchmam._numerics.stability import spectrum

_NEUTRAL = 1e-8  # of the fastest rate
_STRIDE = 0.1  # of a state's size, in one step along its family
_STRIDES = 80
_SAME = 1e-5  # relative, of two spectra, and of the size between two states


def stable_families(system: System, points: Sequence[FixedPoint]) -> dict[FixedPoint, FixedPoint]:
    """For each of the points that is stable up to a symmetry, the first one of its family."""
    waiting = [point for point in points if _neutral(point) and not system.positive]
    first: dict[FixedPoint, FixedPoint] = {}
    while waiting:
        point = waiting[0]
        alike = [other for other in waiting if _alike(other.eigenvalues, point.eigenvalues)]
        if _goes_on(system, point):
            reached = _reached(system, point, torch.stack([other.state for other in alike])).tolist()
            alike = [other for other, joined in zip(alike, reached, strict=True) if joined or other is point]
            point.neutral, first = _neutral(point), first | dict.fromkeys(alike, point)
        waiting = [other for other in waiting if other not in alike and other is not point]
    return first


def _neutral(point: FixedPoint) -> int:
    """How many modes are, if all the others decay."""
    still = point.eigenvalues.abs() < _NEUTRAL * point.eigenvalues.abs().max()
    return int(still.sum()) if (still | (point.eigenvalues.real < 0)).all() and not point.holds else 0


def _alike(first: Tensor, second: Tensor) -> bool:
    sizes = [values.abs().sort().values for values in (first, second)]
    return bool((sizes[0] - sizes[1]).abs().max() <= _SAME * sizes[0][-1])


def _size(system: System, state: Tensor) -> Tensor:
    return state.abs().max().clamp_min(1e-100 if system.wraps is None and state.any() else 1.0)


def _goes_on(system: System, point: FixedPoint) -> bool:
    """A degenerate zero has no neighbour, and where the drift has only faded, nothing depends on the move."""
    move = _STRIDE * _size(system, point.state) * seeded_normal(1, len(point.state), like=point.state)
    x = _along(system, point.state[None], move, _neutral(point))
    drift, jacobian = (part[0, 0] for part in drift_and_jacobian(system, x[None]))
    step, fastest = x[0] - point.state, point.eigenvalues.abs().max()
    felt = jacobian.abs() @ step.abs() > _NEUTRAL * fastest * step.abs().max()
    angle = system.wraps is not None and bool((system.wraps * step).any())
    at_rest = drift.abs().max() < _NEUTRAL * fastest * step.abs().max()
    return bool(at_rest & (felt.any() | angle)) and _alike(spectrum(jacobian), point.eigenvalues)


def _reached(system: System, point: FixedPoint, others: Tensor) -> Tensor:
    """Whether a walk along the family gets to each of `others (K, n)`."""
    size, count = _size(system, point.state), _neutral(point)
    x = point.state.expand_as(others)
    x = _along(system, x, 0.1 * _STRIDE * size * seeded_normal(*x.shape, like=x), count)
    for _ in range(_STRIDES):
        way = wrapped(others - x, system.wraps)
        if (there := way.abs().amax(-1) < _SAME * size).all():
            break
        before, x = x, _along(system, x, way, count, _STRIDE * size)
        if (x - before).abs().max() < 0.1 * _SAME * size:
            break
    return there


def _along(
    system: System, x: Tensor, move: Tensor, count: int, longest: Tensor | float = torch.inf
) -> Tensor:
    """The fixed points reached from `x (K, n)` by the neutral part of `move`."""
    _, jacobian = drift_and_jacobian(system, x[None])
    _, sizes, axes = torch.linalg.svd(jacobian[0].nan_to_num(0.0, 0.0, 0.0))
    step = torch.einsum("kai,kaj,kj->ki", axes[:, -count:], axes[:, -count:], move)
    x = x + step * (longest / step.abs().amax(-1, keepdim=True).clamp_min(1e-300)).clamp_max(1)
    return polish_root(partial(drift_and_jacobian, system), x[None], 1e6 * sizes[:, -count - 1], 0.0, 5)[0][0]
