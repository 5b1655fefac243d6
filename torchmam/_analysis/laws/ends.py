"""The two ends of a climb, and the linear theory that holds near each."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import Curvature, curvature, drift_and_jacobian, linearise
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._numerics.stability import covariance, is_stable, newton_step, spectrum

_AT_REST = 0.02  # in units of the climb: how far an end may be from its fixed point
_ROUNDING = 1e-11  # a step of Newton's method after which the next is lost in rounding
_SLIDING = 1e-7  # the same where a neutral mode magnifies the rounding
_SILENT = 1e-7  # of the noise on the way: what an absorbing state leaves of it
_MOST_STEPS = 60


class NoLawError(InputError):
    """The transition is of a class for which no prefactor is known."""


class DetourError(NoLawError):
    """The path is several transitions, one after another."""


class Start(NamedTuple):
    """A stable state. The climb leaves it on `phi - state = covariance @ p`."""

    state: Tensor  # (n,)
    covariance: Tensor  # (n, n)
    jacobian: Tensor  # (n, n)
    slowest: float  # rate of decay


class Top(NamedTuple):
    """A saddle, or a state of extinction. The climb arrives on `p - p_top = hessian @ (phi - phi_top)`."""

    point: Tensor  # (2 n,)
    hessian: Tensor  # (n, n)
    extinct: bool
    eigenvalues: Tensor  # (n,) of the noiseless flow, by falling real part
    right: Tensor  # (n, n): its modes, as columns
    left: Tensor  # (n, n): the inverse
    noise: Tensor  # (n, n)
    slowest: float  # rate of approach

    @property
    def second_growth(self) -> float:
        """The rate of a second unstable mode over that of the first, or 0."""
        growth = self.eigenvalues.real
        return max(0.0, (growth[1] / growth[0]).item()) if len(growth) > 1 else 0.0


def vector_field(system: System, z: Tensor) -> Tensor:
    """Hamilton's equations at `z (..., 2 n)`."""
    _, by_phi, by_p = system.gradients(*z[None].chunk(2, -1))
    return torch.cat([by_p[0], -by_phi[0]], -1)


def blocks_at(system: System, z: Tensor) -> Curvature:
    return Curvature(*(block[0] for block in curvature(system, *z[None].chunk(2, -1))))


def hamiltonian_matrix(blocks: Curvature) -> Tensor:
    """The Jacobian of `vector_field`."""
    return torch.cat([torch.cat([blocks.px, blocks.pp], -1), -torch.cat([blocks.xx, blocks.px.mT], -1)], -2)


def fixed_point(system: System, guess: Tensor, rate: float = 0.0) -> Tensor:
    """By Newton's method, which leaves alone any mode far slower than `rate`, such as a translation."""
    state = guess
    for _ in range(_MOST_STEPS):
        drift, jacobian = (part[0] for part in drift_and_jacobian(system, state[None]))
        step = newton_step(jacobian, drift, drift.new_tensor(rate))
        state = state + step
        if not step.abs().max() > _ROUNDING + _SLIDING * (rate > 0):
            break
    return state


def start_near(system: System, guess: Tensor) -> Start:
    state = fixed_point(system, guess)
    noise, jacobian = (block[0] for block in linearise(system, state[None]))
    eigenvalues = spectrum(jacobian)
    if not ((state - guess).abs().max() < _AT_REST and is_stable(eigenvalues)):
        raise NoLawError(
            "a rate needs a start that is a stable fixed point, but this one is not at rest, or has a mode "
            "that does not decay, as on a cycle, under an undeclared conservation law, or in a pattern "
            "that can slide; stable_states gives the states"
        )
    return Start(state, covariance(jacobian, noise, eigenvalues), jacobian, -eigenvalues.real.max().item())


def top_near(system: System, state: Tensor, last: Tensor, halfway: Tensor) -> Top:
    """The top at the fixed point `state (n,)`; `last` and `halfway (2 n,)` are points of the climb."""
    noise, jacobian = (block[0].nan_to_num(0.0, 0.0, 0.0) for block in linearise(system, state[None]))
    values, right = torch.linalg.eig(jacobian)
    order = values.real.argsort(descending=True, stable=True)
    values, right = values[order], right[:, order]
    growth = values[0].real
    if not (growth > 0 and system.drift(state[None]).abs().max() < _AT_REST * growth):
        raise NoLawError(
            "a rate needs a path into another basin, over a saddle point or to extinction, but this path "
            "ends elsewhere, or its barrier is a cycle or a saddle at a bifurcation"
        )
    normal = _left_vector(jacobian, growth)
    modes = (values, right, torch.linalg.inv_ex(right)[0], noise)
    kick, usual = (normal @ matrix @ normal for matrix in (noise, blocks_at(system, halfway).pp))
    if kick > _SILENT * usual:
        hessian = -2 * growth / kick * torch.outer(normal, normal)
        point = torch.cat([state, torch.zeros_like(state)])
        return Top(point, hessian, False, *modes, values.real.abs().min().item())
    point, matrix = _extinction(system, torch.cat([state, last[len(state) :]]))
    return Top(point, _stable_graph(matrix), True, *modes, spectrum(matrix).real.abs().min().item())


def _left_vector(jacobian: Tensor, growth: Tensor) -> Tensor:
    """By inverse iteration, since the inverse of all the eigenvectors is lost if any of them coincide."""
    eye = torch.eye(len(jacobian), dtype=jacobian.dtype, device=jacobian.device)
    factor = torch.linalg.lu_factor_ex(jacobian.mT - (1 + 1e-6) * growth * eye)[:2]
    vector = torch.arange(1, len(eye) + 1, dtype=eye.dtype, device=eye.device).sqrt().unsqueeze(-1)
    for _ in range(4):
        vector = torch.nn.functional.normalize(torch.linalg.lu_solve(*factor, vector), dim=0)
    return vector.squeeze(-1)


def _extinction(system: System, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The fixed point of Hamilton's equations at which `exp(p)` is the chance that one lineage dies out."""
    point, n = guess, len(guess) // 2
    for _ in range(_MOST_STEPS):
        matrix = hamiltonian_matrix(blocks_at(system, point))
        step = torch.linalg.solve_ex(matrix, vector_field(system, point))[0]
        point = point - step
        if step.abs().max() < _ROUNDING * (1 + guess.abs().max()):
            if (point - guess)[:n].abs().max() < _AT_REST and point[n:].norm() > 0.5 * guess[n:].norm():
                return point, matrix
            break
    raise NoLawError(
        "the noise vanishes at the barrier, but not as it does where the last individuals die one at a "
        "time, at a rate in proportion to their number; no prefactor is known for this class"
    )


def _stable_graph(matrix: Tensor) -> Tensor:
    """`Y` such that `(x, Y x)` spans the decaying modes, by Newton's iteration for the matrix sign."""
    sign, n = matrix, len(matrix) // 2
    for _ in range(_MOST_STEPS):
        inverse = torch.linalg.inv_ex(sign)[0]
        balance = (inverse.norm() / sign.norm()).sqrt()
        sign, before = 0.5 * (balance * sign + inverse / balance), sign
        if (sign - before).norm() < _ROUNDING * sign.norm():
            break
    vanishing = sign + torch.eye(2 * n, dtype=sign.dtype, device=sign.device)
    graph = -torch.linalg.pinv(vanishing[:, n:].nan_to_num(0.0)) @ vanishing[:, :n]
    return 0.5 * (graph + graph.mT)
