"""The Hessian `Y` of the committor's exponent, from the top back to the start, which is its stable direction.

    -dY/dt = H_xx + A^T Y + Y A + Y D Y,    with A = H_px and D = H_pp

The equation is collocated itself. The linear system for the two factors of `Y` would be cheaper, but it loses
the share of every mode that is faster than a step, and in a field those shares fall off only as 1 / k^2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.laws.orbit import STAGES, Orbit, Rule
from torchmam._dynamics.derivatives import Curvature
from torchmam._limits import PLAIN_PREFACTOR
from torchmam._numerics.seeded import seeded_normal

_MOST_STEPS = 25
_SKEWED = 100.0  # an inverse of the eigenvectors, whose square must not use up single precision
_DOUBLINGS = 4  # of a step of the midpoint rule, across one element
_MOST_HALVINGS = 9  # of an element; if these do not help, Y has a pole there
_DEFECTIVE = 1e-3  # per step: a change that parts coinciding eigenvectors, and hardly slows the iteration


class Sweep(NamedTuple):
    hessians: Tensor  # (E + 1, n, n), at the nodes
    means: Tensor  # (E, n, n), over each element
    traces: Tensor  # (E,): the integral of tr(D Y) / 2
    roughness: Tensor  # (E,): the root of degree s of the highest coefficient of Y, relative


class _Piece(NamedTuple):
    hessian: Tensor
    integral: Tensor
    trace: Tensor
    roughness: Tensor


def sweep(
    orbit: Orbit, blocks: Curvature, last: Tensor, stiffness: Tensor, unit: float, tolerance: float
) -> Sweep | None:
    """`Y` from its `last` value, less `stiffness` at the middle node. `None` if it has a pole.

    `blocks` are at the stages, and errors in `Y` count in the larger of `unit` and its own size.
    """
    stepper = _Stepper(orbit.rule, seeded_normal(*last.shape, like=last), unit, tolerance)
    hessian, pieces = last, []
    for index, duration in reversed(list(enumerate(orbit.times.diff().tolist()))):
        own = Curvature(*(block[index].flip(0) for block in blocks))
        piece = stepper.cross(own, hessian - stiffness if index + 1 == orbit.middle else hessian, duration, 0)
        if piece is None:
            return None
        pieces.append(piece)
        hessian = piece.hessian
    hessians, integrals, traces, roughness = (torch.stack(part[::-1]) for part in zip(*pieces, strict=True))
    return Sweep(
        torch.cat([hessians, last[None]]), integrals / orbit.times.diff()[:, None, None], traces, roughness
    )


def spread(orbit: Orbit, blocks: Curvature, swept: Sweep, first: Tensor) -> Tensor:
    """`(2, n, n)`: roughly, the covariance of transition paths and of free ones, at the middle node.

    Both have the `first` one at the start. Conditioning on the transition adds `D Y` to the Jacobian.
    """
    half, eye = orbit.middle, torch.eye(len(first), dtype=first.dtype, device=first.device)
    noise, jacobian = (torch.einsum("s,esij->eij", orbit.rule.weights, block[:half]) for block in blocks[:2])
    steps = orbit.times.diff()[:half, None, None] / 2**_DOUBLINGS
    jacobians = torch.stack([jacobian + noise @ swept.means[:half], jacobian])
    inverse = torch.linalg.inv_ex(eye - 0.5 * steps * jacobians)[0]
    flows, kicks = 2 * inverse - eye, steps * inverse @ noise @ inverse.mT
    for _ in range(_DOUBLINGS):
        flows, kicks = flows @ flows, kicks + flows @ kicks @ flows.mT
    for flow, kick in zip(flows.unbind(1), kicks.unbind(1), strict=True):
        first = flow @ first @ flow.mT + kick
    return first


class _Stepper:
    def __init__(self, rule: Rule, scatter: Tensor, unit: float, tolerance: float) -> None:
        self.rule, self.unit, self.tolerance = rule, unit, tolerance
        self.scatter = _DEFECTIVE * scatter / math.sqrt(len(scatter))
        self.halves = [torch.linalg.vander((rule.points + side) / 2, N=STAGES) @ rule.fit for side in (0, 1)]

    def cross(self, blocks: Curvature, first: Tensor, duration: float, depth: int) -> _Piece | None:
        """One element, in halves if need be, with its coefficients interpolated."""
        rises, rule = self._stages(blocks, first, duration), self.rule
        if rises is not None:
            trace = 0.5 * duration * rule.weights @ (blocks.pp * (first + rises)).sum((1, 2))
            highest = _mixed(rule.highest, rises).norm() / (self.unit + first.norm())
            return _Piece(
                first + _mixed(rule.onward, rises),
                duration * (first + _mixed(rule.weights, rises)),
                trace,
                highest ** (1 / STAGES),
            )
        if depth == _MOST_HALVINGS:
            return None
        total = _Piece(first, torch.zeros_like(first), first.new_zeros(()), first.new_zeros(()))
        for half in self.halves:
            own = Curvature(*(_mixed(half, block) for block in blocks))
            piece = self.cross(own, total.hessian, duration / 2, depth + 1)
            if piece is None:
                return None
            total = _Piece(piece.hessian, *map(torch.add, total[1:], piece[1:]))
        return total

    def _stages(self, blocks: Curvature, first: Tensor, duration: float) -> Tensor | None:
        """The simplified Newton method of implicit Runge-Kutta codes, in the eigenvectors of `A + D Y`."""
        rule = self.rule
        frozen = _mixed(rule.weights, blocks.px) + _mixed(rule.weights, blocks.pp) @ first
        rates, modes = torch.linalg.eig((frozen + self.scatter / duration).nan_to_num(0.0, 0.0, 0.0))
        inverse = torch.linalg.inv_ex(modes)[0]
        gains = 1 / (rule.poles[:, None, None] / duration - rates - rates.unsqueeze(-1))
        into, back = rule.to_poles, rule.from_poles
        if len(first) > PLAIN_PREFACTOR and inverse.abs().max() < _SKEWED:  # the steps need few digits
            modes, inverse, gains, into, back = (
                z.to(torch.complex64) for z in (modes, inverse, gains, into, back)
            )
        slopes, limit = rule.slopes / duration, self.unit + first.norm().item()
        rises, sizes = torch.zeros_like(blocks.pp), [math.inf] * 2
        for _ in range(_MOST_STEPS):
            hessian = first + rises
            half = hessian @ torch.baddbmm(blocks.px, blocks.pp, hessian, alpha=0.5)
            defect = blocks.xx + half + half.mT - _mixed(slopes, rises)
            diagonal = gains * (modes.mT @ _mixed(into, defect.to(modes.dtype)) @ modes)
            step = _mixed(back, inverse.mT @ diagonal @ inverse).real
            rises = rises + 0.5 * (step + step.mT)
            size = step.norm().item() / limit
            if size < self.tolerance:
                return rises
            if not size < sizes[-2]:
                return None
            sizes.append(size)
        return None


def _mixed(weights: Tensor, stages: Tensor) -> Tensor:
    """`weights (..., s)` applied along the first axis of `stages (s, n, n)`."""
    return (weights @ stages.flatten(1)).unflatten(-1, stages.shape[1:])
