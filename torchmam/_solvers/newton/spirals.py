"""Paths out of a focus. Each turn gains little, so Newton's method is slow to add turns by itself.

Near a stable state the quasipotential is `x . C^-1 x / 2`, with `C` the covariance there, and the optimal
path follows `C A^T C^-1` backwards in time.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.mesh import Mesh, norms

FOCUS = 0.3  # radians in each e-fold of decay, from which the turns around a stable state matter
_TURN = 2.0  # radians in each new element
_MOST_ELEMENTS = 200


def winds(bvp: BoundaryProblem, turn: float) -> Tensor:
    """`(B,)`: whether the start is a stable focus that turns by `turn` radians while it decays by `e`."""
    values = bvp.start_spectrum
    focus = (values.imag.abs() > -turn * values.real).any(-1) & (values.real.amax(-1) < 0)
    return focus & bvp.slow_ends[:, 0] & bvp.geometric


def spiral(bvp: BoundaryProblem, target: Tensor) -> Tensor:
    """For one member that `winds`, the path `(1, M + 1, n)` to `target (1, n)` under the linearised drift."""
    frequency, decay = _rates(bvp)
    step = 0.25 / frequency
    points = _backwards(bvp, target - bvp.start, step, min(math.ceil(3 / (decay * step)), 400))
    return bvp.start.unsqueeze(1) + torch.cat([0 * points[:, :1], points.flip(1)], 1)


def unwind(bvp: BoundaryProblem, mesh: Mesh, inner: float, floor: float) -> tuple[Mesh, int]:
    """One path, with the part that costs less than `inner` replaced by a spiral from the level `floor`.

    Also returns how many elements were replaced.
    """
    offsets = mesh.nodes - bvp.fixed_start.unsqueeze(1)
    levels = (0.5 * norms(offsets, bvp.metric) ** 2)[0].tolist()
    removed = next((k for k in range(1, mesh.elements - 2) if levels[k] >= inner), 1)
    frequency, decay = _rates(bvp)
    step = min(_TURN / frequency, 1.5 / decay)
    folds = 0.5 * math.log(max(levels[removed] / max(floor, bvp.start_offset.item()), 2))
    count = min(math.ceil(folds / (decay * step)), _MOST_ELEMENTS)
    right = _backwards(bvp, offsets[:, removed], step, count + 1).flip(1)  # the right node of each element

    def inside(xi: Tensor) -> Tensor:
        flows = torch.linalg.matrix_exp(step * (1 - xi)[:, None, None] * _generator(bvp))
        return torch.einsum("kij,bej->beki", flows, right)

    basis = mesh.basis
    coefficients = basis.fit @ (bvp.fixed_start + inside(basis.lobatto))
    coefficients[:, 1:, -2] = coefficients[:, :-1, -1]
    coefficients[:, 0, -2], coefficients[:, -1, -1] = bvp.start, mesh.nodes[:, removed]
    momenta = inside(basis.points) @ bvp.precision
    new = Mesh(coefficients, torch.full_like(right[..., 0], step), momenta)
    return Mesh(*(torch.cat([a, b[:, removed:]], 1) for a, b in zip(new, mesh, strict=True))), removed


def shortcuts(bvp: BoundaryProblem, mesh: Mesh) -> list[float]:
    """What one path may waste by leaving its first fixed point, and by reaching its last, in a finite time.

    The waste is `p . C p / 2` at that end. With degenerate noise such a path can be stationary, since
    `H = 0` no longer forces `p = 0` there, and then no other estimate sees it.
    """
    momenta = mesh.interpolate(mesh.momenta, mesh.times[:, [0, -1]])
    allowed = 4 * torch.stack([bvp.start_offset, bvp.end_offset], 1)
    return (0.5 * norms(momenta, bvp.spread) ** 2 - allowed).clamp_min(0)[0].tolist()


def _rates(bvp: BoundaryProblem) -> tuple[float, float]:
    """The frequency and the decay of the slowest oscillation."""
    values = bvp.start_spectrum[0]
    values = values[values.imag.abs() > -FOCUS * values.real]
    slowest = values[values.real.argmax()]
    return slowest.imag.abs().item(), -slowest.real.item()


def _generator(bvp: BoundaryProblem) -> Tensor:
    return bvp.spread @ bvp.start_jacobian.mT @ bvp.precision


def _backwards(bvp: BoundaryProblem, offset: Tensor, step: float, count: int) -> Tensor:
    """`(1, count, n)`: the optimal path to `offset (1, n)` from the fixed point, backwards in time."""
    points, power = offset.unsqueeze(1), torch.linalg.matrix_exp(step * _generator(bvp))
    while points.shape[1] < count:
        points, power = torch.cat([points, points @ power.mT], 1), power @ power
    return points[:, :count]
