"""The action along a given curve, at the best speed, for any Hamiltonian."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.curves import interpolate, running_sum
from torchmam._dynamics.derivatives import momentum_curvature
from torchmam._dynamics.system import System

_GAUSS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))
_RIDGE = 1e-13
_BLOCK_ENTRIES = 2**23  # of the Hessians held at once


class Passage(NamedTuple):
    """One way along a curve of `K` points."""

    z: Tensor  # (K, m)
    p: Tensor  # (K, m)
    action: Tensor  # (K - 1,): infinite where noise cannot push that way, NaN where no momentum was found
    time: Tensor  # (K - 1,)
    energy: Tensor  # the largest |H|


def passages(system: System, curve: Tensor, scale: Tensor) -> tuple[Passage, Passage]:
    """With the flow and against it, along the trajectory `curve (K, m)` of a system with one member."""
    length = running_sum((curve.diff(dim=0) / scale).norm(dim=-1))
    points, tangents = _quadrature(curve, length)
    drift = system.drift(points[None])[0]
    span = (tangents / scale).norm(dim=-1)
    time = (span / (drift / scale).norm(dim=-1)).reshape(-1, 2).sum(-1)
    down = Passage(curve, torch.zeros_like(curve), torch.zeros_like(time), time, curve.new_zeros(()))

    blocks = max(1, _BLOCK_ENTRIES // curve.shape[-1] ** 2)
    parts = [
        _momentum(system, z, -t) for z, t in zip(points.split(blocks), tangents.split(blocks), strict=True)
    ]
    p, action, energy, velocity = (torch.cat(part) for part in zip(*parts, strict=True))
    time = (span / (velocity / scale).norm(dim=-1)).reshape(-1, 2).sum(-1)
    where = length[:-1, None] + length.diff()[:, None] * curve.new_tensor(_GAUSS)
    p = interpolate(p, where.flatten(), length)
    action = action.reshape(-1, 2).sum(-1)
    return down, Passage(curve.flip(0), p.flip(0), action.flip(0), time.flip(0), energy.abs().max())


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


def _momentum(system: System, z: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `p` that maximises `p . tangent` on `H = 0`, that maximum, and `H` and the velocity there.

    Each step solves the problem for the quadratic model of `H`, as in Heymann and Vanden-Eijnden,
    Commun. Pure Appl. Math. 61, 1052 (2008), so that one is enough for a diffusion.
    """
    z, tangent = z[None], tangent[None]
    p = torch.zeros_like(z)
    energy, velocity = system.velocity(z, p)
    for iteration in range(60):
        along, against, unreached = _inverse(momentum_curvature(system, z, p), tangent, velocity)
        if iteration == 0 and unreached.any():
            return p[0], torch.where(unreached, math.inf, energy)[0], energy[0], velocity[0]
        speed = ((_dot(velocity, against) - 2 * energy) / _dot(tangent, along)).clamp_min(0).sqrt()
        step = (speed.unsqueeze(-1) * along - against).nan_to_num(0.0, 0.0, 0.0)
        gain = _dot(step, tangent).abs()
        p, energy, velocity = _damped(system, z, p, step)
        action = _dot(p, tangent)
        settled = gain.maximum((energy / speed).abs().nan_to_num(0.0)) <= 1e-6 * action.abs().mean()
        if settled.all():
            break
    return p[0], torch.where(settled, action, math.nan)[0], energy[0], velocity[0]


def _inverse(noise: Tensor, tangent: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both vectors over the noise covariance, and whether the tangent leaves the directions that it spans."""
    variance = noise.diagonal(dim1=-2, dim2=-1)
    root = torch.where(variance > 0, variance, variance.amax(-1, keepdim=True)).clamp_min(1e-300).sqrt()
    root = root.unsqueeze(-1)
    eye = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device)
    sides = torch.stack([tangent, velocity], -1) / root
    solved = torch.linalg.solve_ex(noise / root / root.mT + _RIDGE * eye, sides)[0]
    unreached = _RIDGE * _dot(solved[..., 0], solved[..., 0]) > 0.5 * _dot(solved[..., 0], sides[..., 0])
    along, against = (solved / root).unbind(-1)
    return along, against, unreached


def _damped(system: System, z: Tensor, p: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take the step, halved wherever it leaves the domain of `H` or runs far up an exponential."""
    for _ in range(40):
        energy, velocity = system.velocity(z, p + step)
        work = _dot(velocity, step).abs()
        halfway = _dot(system.velocity(z, p + 0.5 * step)[1], step).abs()
        start = _dot(system.velocity(z, p)[1], step).abs()
        fine = energy.isfinite() & (work <= 10 * (start + halfway))
        if fine.all():
            break
        step = torch.where(fine.unsqueeze(-1), step, 0.5 * step)
    return p + step, energy, velocity


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)
