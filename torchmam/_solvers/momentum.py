"""The momentum at H = 0 that drives a system along a given direction."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchmam._dynamics.derivatives import momentum_curvature
from torchmam._dynamics.system import System

_RIDGE = 1e-13
_ITERATIONS = 100
_GROWTH = 1.4
_SHARES = 14
_CENTRING = 6  # Newton steps, each of which takes an exponential down by about e


class Momentum(NamedTuple):
    p: Tensor  # (B, K, n)
    action: Tensor  # (B, K): `p . tangent`; infinite where noise cannot push so, NaN where none was found
    energy: Tensor  # (B, K): what is left of H
    velocity: Tensor  # (B, K, n)


def convex_along(step: Tensor, rise: Tensor, before: Tensor, after: Tensor, slack: Tensor) -> Tensor:
    """Whether H, which rose by `rise` while its slope went from `before` to `after`, is convex on a step.

    A formula for H may go on past a pole, as for bursts, and there it is not.
    """
    return (rise >= vecdot(step, before) - slack) & (rise <= vecdot(step, after) + slack)


def zero_energy_momentum(system: System, phi: Tensor, tangent: Tensor, tolerance: float) -> Momentum:
    """The `p` that maximises `p . tangent` on `H = 0`, at the points `phi (B, K, n)`.

    Each step solves the problem for the quadratic model of `H`, as in Heymann and Vanden-Eijnden,
    Commun. Pure Appl. Math. 61, 1052 (2008), so that one is enough for a diffusion.
    """
    p = torch.zeros_like(phi)
    energy, velocity = system.velocity(phi, p)
    reach = torch.ones_like(energy)
    for iteration in range(_ITERATIONS):
        along, against, unreached = _inverse(momentum_curvature(system, phi, p), tangent, velocity)
        if iteration == 0:
            endless, compliance = unreached & (vecdot(velocity, tangent) != 0), vecdot(tangent, along)
        # With no jump against the drift, H levels off below zero, however hard the momentum pushes.
        endless |= (energy < 0) & (vecdot(tangent, along) > 1e50 * compliance)
        speed = ((vecdot(velocity, against) - 2 * energy) / vecdot(tangent, along)).clamp_min(0).sqrt()
        step = (speed.unsqueeze(-1) * along - against).nan_to_num(0.0, 0.0, 0.0)
        step = step.masked_fill(endless[..., None], 0) * reach.unsqueeze(-1)
        p, energy, velocity, share = line_search(system, phi, p, step, energy, velocity)
        gain, reach = share * vecdot(step, tangent).abs(), (_GROWTH**4 * share * reach).clamp_max(1)
        action = vecdot(p, tangent)
        settled = endless | (gain <= tolerance * action.masked_fill(endless, 0).abs().nanmean())
        if settled.all():
            break
    return Momentum(
        p, torch.where(settled, action.masked_fill(endless, math.inf), math.nan), energy, velocity
    )


def secant_noise(system: System, phi: Tensor) -> Tensor:
    """`(B, K, n, n)`: the noise of the diffusion whose surface `H = 0` is most like that of the system.

    The two share their centre, where H is least, and their normal at `p = 0`, which is the drift. Taking the
    curvature at `p = 0` instead would make a steep climb by jumps look several times too cheap.
    """
    p = torch.zeros_like(phi)
    noise = momentum_curvature(system, phi, p).nan_to_num(0.0, 0.0, 0.0)
    (energy, drift) = system.velocity(phi, p)
    curvature, velocity = noise, drift
    for iteration in range(_CENTRING):
        step = -_inverse(curvature, velocity, velocity)[0].nan_to_num(0.0, 0.0, 0.0)
        lower, slope = system.velocity(phi, p + step)
        remaining = vecdot(slope, step).abs() > 1e-3 * vecdot(drift, step).abs().nanmean()
        if iteration == 0 and not remaining.any():
            return noise  # H is quadratic
        falls = (lower < energy).unsqueeze(-1)
        p, velocity, energy = p + step * falls, torch.where(falls, slope, velocity), torch.fmin(lower, energy)
        curvature = momentum_curvature(system, phi, p)
    middle, change = momentum_curvature(system, phi, 0.5 * p), velocity - drift
    image = (middle @ p.unsqueeze(-1)).squeeze(-1)
    gained, lost = (
        v.unsqueeze(-1) * v.unsqueeze(-2) / vecdot(v, p)[..., None, None] for v in (change, image)
    )
    moved = (vecdot(change, p) > 1e-9 * vecdot(change, p).nanmean())[..., None, None]
    return torch.where(moved, middle + gained - lost, noise).nan_to_num(0.0, 0.0, 0.0)  # the BFGS update


def _inverse(noise: Tensor, tangent: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both vectors over the noise covariance, and whether the tangent leaves the directions that it spans."""
    variance = noise.diagonal(dim1=-2, dim2=-1)
    root = torch.where(variance > 0, variance, variance.amax(-1, keepdim=True)).clamp_min(1e-200).sqrt()
    root = root.unsqueeze(-1)
    eye = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device)
    sides = torch.stack([tangent, velocity], -1) / root
    solved = torch.linalg.solve_ex(noise / root / root.mT + _RIDGE * eye, sides)[0]
    unreached = _RIDGE * vecdot(solved[..., 0], solved[..., 0]) > 0.5 * vecdot(solved[..., 0], sides[..., 0])
    along, against = (solved / root).unbind(-1)
    return along, against, unreached


def line_search(
    system: System, phi: Tensor, p: Tensor, step: Tensor, energy: Tensor, velocity: Tensor
) -> tuple[Tensor, ...]:
    """Go along the step until H turns positive or stops being convex. Also gives the last share tried.

    The shares grow slowly, since one long stride can pass a weak pole with no sign of it.
    """
    shares = _GROWTH ** torch.arange(1 - _SHARES, 1, dtype=p.dtype, device=p.device)
    moments = p.unsqueeze(-2) + pad(shares, (1, 0)).unsqueeze(-1) * step.unsqueeze(-2)
    energies, velocities = system.velocity(phi.unsqueeze(-2).expand_as(moments), moments)
    strides, before, after = moments.diff(dim=-2), velocities[..., :-1, :], velocities[..., 1:, :]
    slack = 1e-9 * (vecdot(step, velocity).abs() + energy.abs() + vecdot(p, velocity).abs()).unsqueeze(-1)
    # Rounding in a term such as `exp(p) - 1` hides the convexity of a stride this short.
    slight = (strides.abs().amax(-1) <= 1e-6) & (energies[..., 1:] + after.sum(-1)).isfinite()
    fine = convex_along(strides, energies.diff(), before, after, slack) & energies[..., 1:].isfinite()
    fine = (fine & (energies[..., :-1] <= energy.clamp_min(0).unsqueeze(-1) + slack)) | slight
    last = fine.cumprod(-1).sum(-1, keepdim=True)
    new_p, new_velocity = (
        part.take_along_dim(last.unsqueeze(-1), -2).squeeze(-2) for part in (moments, velocities)
    )
    share = shares[last.squeeze(-1).clamp_max(_SHARES - 1)]
    return new_p, energies.gather(-1, last).squeeze(-1), new_velocity, share
