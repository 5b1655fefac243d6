"""Second derivatives of H, as dense blocks."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._solvers.system import System

# Each row of a Hessian costs one copy of the inputs. Passes of this many numbers stay in a CPU's cache.
_CPU_PASS = 2**16
_GPU_PASS = 2**24


class Curvature(NamedTuple):
    """Blocks of the Hessian of H, each `(B, ..., n, n)`."""

    pp: Tensor  # the noise covariance, at p = 0
    px: Tensor  # [i, j] = d2H / dp_i dphi_j: the Jacobian of the drift, at p = 0
    xx: Tensor


def curvature(system: System, phi: Tensor, p: Tensor) -> Curvature:
    """All three blocks at `(B, ..., n)` points."""
    n = phi.shape[-1]
    by_phi, by_p = _rows(system, phi, p, 2 * n)
    return Curvature(by_p[..., :n, :], by_phi[..., :n, :], by_phi[..., n:, :])


def momentum_rows(system: System, phi: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks `pp` and `px`, at half the cost of all three."""
    by_phi, by_p = _rows(system, phi, p, phi.shape[-1])
    return by_p, by_phi


def linearise(system: System, phi: Tensor) -> tuple[Tensor, Tensor]:
    """The noise covariance and the Jacobian of the drift at `(B, ..., n)` points."""
    return momentum_rows(system, phi, torch.zeros_like(phi))


def _rows(system: System, phi: Tensor, p: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The gradients in phi and p of the first `count` entries of `(dH/dp, dH/dphi)`.

    Copying each point once per row needs nothing of the user's function but two backward passes, and
    unlike `torch.func` it has no start-up cost.
    """
    n, batch = phi.shape[-1], phi.shape[:-1]
    phi, p = phi.detach().reshape(len(phi), -1, 1, n), p.detach().reshape(len(p), -1, 1, n)
    pick_p, pick_phi = torch.eye(count, 2 * n, dtype=phi.dtype, device=phi.device).split(n, -1)
    points = max(1, (_GPU_PASS if phi.is_cuda else _CPU_PASS) // (len(phi) * count * system.width))
    parts = []
    for some_phi, some_p in zip(phi.split(points, 1), p.split(points, 1), strict=True):
        with torch.enable_grad():
            x = some_phi.expand(-1, -1, count, -1).contiguous().requires_grad_()
            y = some_p.expand(-1, -1, count, -1).contiguous().requires_grad_()
            wanted = (y, x) if count > n else (y,)
            slopes = torch.autograd.grad(
                system.energy(x, y).sum(), wanted, create_graph=True, materialize_grads=True
            )
            picked = slopes[0] * pick_p if count == n else slopes[0] * pick_p + slopes[1] * pick_phi
            if picked.requires_grad:
                parts.append(torch.autograd.grad(picked.sum(), (x, y), materialize_grads=True))
            else:
                parts.append((torch.zeros_like(x), torch.zeros_like(y)))
    by_phi, by_p = parts[0] if len(parts) == 1 else (torch.cat(part, 1) for part in zip(*parts, strict=True))
    return by_phi.reshape(*batch, count, n), by_p.reshape(*batch, count, n)
