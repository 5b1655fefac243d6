"""Riccati's equation of a linear Hamiltonian system: over a stretch of time, at rest, and around a cycle."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmam._numerics.dense import identity, symmetric

_SHORT = 0.5  # the norm of a step's generator, up to which its exponential is taken whole


class Curvature(NamedTuple):
    """Blocks of the Hessian of H, each `(B, ..., n, n)`."""

    pp: Tensor  # the noise covariance, at p = 0
    px: Tensor  # [i, j] = d2H / dp_i dphi_j: the Jacobian of the drift, at p = 0
    xx: Tensor

    @property
    def matrix(self) -> Tensor:
        """The Jacobian of Hamilton's equations, `(..., 2 n, 2 n)`."""
        return torch.cat([torch.cat([self.px, self.pp], -1), -torch.cat([self.xx, self.px.mT], -1)], -2)


class Propagator(NamedTuple):
    """Hamilton's equations, linearised over a stretch of time, in a form that stiffness cannot overflow.

    A covariance `Q` becomes `covariance + flow Q (1 - hessian Q)^-1 flow^T`. That solves Riccati's equation
    `dQ/dt = D + A Q + Q A^T + Q H_xx Q`, passes through its poles, and doubles in one product: the
    structure-preserving doubling of Chu, Fan and Lin, Linear Algebra Appl. 396, 55 (2005).
    """

    flow: Tensor  # (..., n, n)
    covariance: Tensor  # that the stretch adds
    hessian: Tensor  # what H_xx adds up to
    growth: Tensor  # (...): the integral of tr(H_xx Q) from Q = 0, as a principal value
    sign: Tensor  # (...): -1 past an odd number of poles

    def then(self, later: Propagator) -> Propagator:
        eye = identity(self.flow)
        meeting = eye - self.covariance @ later.hessian
        factor, pivots, _ = torch.linalg.lu_factor_ex(meeting)
        solved = torch.linalg.lu_solve(factor, pivots, torch.cat([self.flow, self.covariance], -1))
        flow, covariance = solved.chunk(2, -1)
        diagonal = factor.diagonal(dim1=-2, dim2=-1)
        swapped = pivots != torch.arange(1, len(eye) + 1, device=eye.device)
        sign, log = torch.where(swapped, -diagonal, diagonal).sign().prod(-1), diagonal.abs().log().sum(-1)
        return Propagator(
            later.flow @ flow,
            symmetric(later.covariance + later.flow @ covariance @ later.flow.mT),
            symmetric(self.hessian + self.flow.mT @ later.hessian @ flow),
            self.growth + later.growth - log,
            self.sign * later.sign * sign,
        )

    def select(self, rows: slice | int) -> Propagator:
        return Propagator(*(part[rows] for part in self))

    def chained(self) -> Propagator:
        """The stretches along the first axis, one after another."""
        steps = self
        while (count := len(steps.flow)) > 1:
            pairs = steps.select(slice(0, count - 1, 2)).then(steps.select(slice(1, count, 2)))
            rest = steps.select(slice(count // 2 * 2, count))
            steps = Propagator(*map(torch.cat, zip(pairs, rest, strict=True)))
        return steps.select(0)


def propagators(blocks: Curvature, durations: Tensor) -> Propagator:
    """Over `durations (...)` at constant `blocks (..., n, n)`, in units that give all variables one size."""
    noise, jacobian, second = (block * durations[..., None, None] for block in blocks)
    a, b, c = (block.abs().sum(-1).max().item() for block in (noise, jacobian, second))
    size = b + math.sqrt(a * c)
    doublings = max(0, math.ceil(math.log2(size / _SHORT))) if 0 < size < math.inf else 0
    balance = a / size if 0 < a < math.inf and size > 0 else 1.0  # between the state and the momentum
    generator = Curvature(noise / balance, jacobian, second * balance).matrix
    upper, lower = torch.linalg.matrix_exp(generator / 2**doublings).chunk(2, -2)
    (_, onward), (back, adjoint) = upper.chunk(2, -1), lower.chunk(2, -1)
    inverse, (sign, log) = torch.linalg.inv_ex(adjoint)[0], torch.linalg.slogdet(adjoint)
    trace = jacobian.diagonal(dim1=-2, dim2=-1).sum(-1) / 2**doublings
    step = Propagator(inverse.mT, balance * onward @ inverse, -inverse @ back / balance, -log - trace, sign)
    for _ in range(doublings):
        step = step.then(step)
    return step


def gramian(jacobian: Tensor, noise: Tensor, duration: Tensor) -> Tensor:
    """The covariance that `noise (..., n, n)` builds up from a point in a `duration (...)`."""
    return propagators(Curvature(noise, jacobian, torch.zeros_like(noise)), duration).covariance


def algebraic_solution(matrix: Tensor) -> Tensor:
    """`Y` such that `(x, Y x)` spans the decaying modes, by Newton's iteration for the matrix sign."""
    sign, n = matrix, len(matrix) // 2
    for _ in range(60):
        inverse = torch.linalg.inv_ex(sign)[0]
        balance = (inverse.norm() / sign.norm()).sqrt()
        sign, before = 0.5 * (balance * sign + inverse / balance), sign
        if (sign - before).norm() < 1e-11 * sign.norm():
            break
    vanishing = sign + identity(sign)
    graph = -torch.linalg.pinv(vanishing[:, n:].nan_to_num(0.0)) @ vanishing[:, :n]
    return symmetric(graph)


def periodic_solution(flows: Tensor, increments: Tensor) -> Tensor:
    """Around a cycle with one growing mode, for the steps `(K, n, n)` of a turn and the noise of each.

    It is `l l^T / g` before each step: `l` is the unstable covector, and `g` the noise yet to come along it.
    """
    steps, noise = flows.nan_to_num(0.0, 0.0, 0.0).cpu().numpy(), increments.cpu().numpy()
    whole = steps[0]
    for flow in steps[1:]:
        whole = flow @ whole / abs(whole).max()
    values, covectors = np.linalg.eig(whole.T)
    normal, variance = covectors[:, abs(values).argmax()].real, 0.0
    for _ in range(2):
        normals, shrunk = [], 1.0
        for flow, increment in zip(steps[::-1], noise[::-1], strict=True):
            variance, normal = variance + normal @ increment @ normal, normal @ flow
            square = normal @ normal
            normal, variance, shrunk = normal / math.sqrt(square), variance / square, shrunk / square
            normals.append(normal / math.sqrt(max(variance, 1e-300)))
        variance /= max(1 - shrunk, 1e-9)  # the sum over all later turns
    rows = flows.new_tensor(np.array(normals[::-1]))
    return rows.unsqueeze(-1) * rows.unsqueeze(-2)
