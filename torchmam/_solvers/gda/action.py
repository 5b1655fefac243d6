"""The action of a discrete path, and how well the path obeys Hamilton's equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._solvers.gda.scheme import UpwindScheme

_GAUSS = 0.5 / math.sqrt(3)


class Integral(NamedTuple):
    """Values at two Gauss points in each of the `M` cells of a path."""

    phi: Tensor  # (B, 2 M, n)
    p: Tensor  # (B, 2 M, n)
    energy: Tensor  # (B, 2 M)
    dt: Tensor  # (B, 2 M)
    action: Tensor  # (B, 2 M)


def integrate(scheme: UpwindScheme, state: Tensor) -> Integral:
    """`∫ p . dphi - H dt` along the polygon through the points.

    The true path makes this functional stationary, so its error is the square of the path's. The plain
    sum of `p . dphi` has the path's own error, and would need several times the points.
    """
    phi, p = scheme.lift(state)
    steps = state.chunk(2, -1)[0].diff(dim=1).repeat_interleave(2, 1)
    work = vecdot(_at_gauss_points(p), phi.diff(dim=1).repeat_interleave(2, 1))
    phi, p = _at_gauss_points(phi), _at_gauss_points(p)
    energy, by_p = scheme.system.velocity(phi, p)
    if scheme.durations is None:
        pace = scheme.pace(steps, energy, scheme.frame.basis.analyse(by_p, 0))
        # Where a cell straddles a fixed point lambda vanishes, but H, which is not exact there, does not.
        floor = (energy.abs() / vecdot(steps, steps * scheme.frame.metric)).sqrt().nan_to_num(0.0, 0.0)
        dt = 0.5 / torch.maximum(pace, floor).clamp_min(1e-9 * pace.amax(1, keepdim=True) + 1e-200)
    else:
        dt = (scheme.durations / energy.shape[1]).unsqueeze(-1).expand_as(energy)
    return Integral(phi, p, energy, dt, 0.5 * work - energy * dt)


def _at_gauss_points(values: Tensor) -> Tensor:
    pairs = [torch.lerp(values[:, :-1], values[:, 1:], 0.5 + side * _GAUSS) for side in (-1, 1)]
    return torch.stack(pairs, 2).flatten(1, 2)
