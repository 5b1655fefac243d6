"""The action along a given curve, at the best speed, for any Hamiltonian."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._numerics.curves import interpolate, running_sum
from torchmam._solvers.momentum import zero_energy_momentum

_GAUSS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))
_BLOCK_ENTRIES = 2**23  # of the Hessians held at once


class Traversal(NamedTuple):
    """One way along a curve of `K` points."""

    z: Tensor  # (K, m)
    p: Tensor  # (K, m)
    action: Tensor  # (K - 1,): infinite where noise cannot push that way, NaN where no momentum was found
    time: Tensor  # (K - 1,)
    energy: Tensor  # the largest |H|


def traversals(system: System, curve: Tensor, scale: Tensor) -> tuple[Traversal, Traversal]:
    """With the flow and against it, along the trajectory `curve (K, m)` of a system with one member."""
    length = running_sum((curve.diff(dim=0) / scale).norm(dim=-1))
    points, tangents = _quadrature(curve, length)
    drift = system.drift(points[None])[0]
    span = (tangents / scale).norm(dim=-1)
    time = (span / (drift / scale).norm(dim=-1)).reshape(-1, 2).sum(-1)
    down = Traversal(curve, torch.zeros_like(curve), torch.zeros_like(time), time, curve.new_zeros(()))

    blocks = max(1, _BLOCK_ENTRIES // curve.shape[-1] ** 2)
    parts = [
        zero_energy_momentum(system, z[None], -t[None], 1e-6)
        for z, t in zip(points.split(blocks), tangents.split(blocks), strict=True)
    ]
    p, action, energy, velocity = (torch.cat(part, 1)[0] for part in zip(*parts, strict=True))
    time = (span / (velocity / scale).norm(dim=-1)).reshape(-1, 2).sum(-1)
    where = length[:-1, None] + length.diff()[:, None] * curve.new_tensor(_GAUSS)
    p = interpolate(p, where.flatten(), length)
    action = action.reshape(-1, 2).sum(-1)
    return down, Traversal(curve.flip(0), p.flip(0), action.flip(0), time.flip(0), energy.abs().max())


def _quadrature(curve: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Two Gauss points on each piece of a cubic through the curve, and their tangents times their weights.

    The slopes come from the points: the drift there would magnify the error of stiff modes.
    """
    (slopes,) = torch.gradient(curve, spacing=(length,), dim=0, edge_order=2)
    h, s = length.diff()[:, None, None], curve.new_tensor(_GAUSS)[:, None]
    chord = curve.diff(dim=0).unsqueeze(1)
    first, last = h * slopes[:-1, None] - chord, h * slopes[1:, None] - chord
    points = curve[:-1, None] + s * (chord + (1 - s) * ((1 - s) * first - s * last))
    tangents = chord + (1 - s) * (1 - 3 * s) * first + s * (3 * s - 2) * last
    return points.flatten(0, 1), 0.5 * tangents.flatten(0, 1)
