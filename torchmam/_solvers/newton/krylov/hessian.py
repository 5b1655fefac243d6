"""The Hessian of one path's action as a product, and Newton's step by conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._deadline import check_deadline
from torchmam._numerics.stability import slow_rate
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.krylov.noise import Noise, ProductCompliance
from torchmam._solvers.newton.krylov.products import Stretches
from torchmam._solvers.newton.krylov.spacetime import SpaceTime
from torchmam._solvers.newton.legendre import Iterate
from torchmam._solvers.newton.quadratic import Factor, Quadratic, Step

CHECK = 4  # iterations between two looks at their gains
MOST = 400  # iterations for one step
_FORCING = 0.02  # a step is good enough once the last iterations add this share of its gain
_ENDING = 10.0  # negligible gains, below which a step may be the last
_HIDDEN = 15.0  # negligible gains that may hide in soft modes at the very worst: a third of the tolerance
_ROUNDING = 1e-20
_HEAVY = 100.0  # damping that holds every soft mode, so that a few iterations do
_FIRM = 100.0  # a gauge penalty above this is taken as a constraint
# Negligible gains, as the price of an e-fold of a duration. Next to a fixed point that is all but free.
_HOLD = 5.0


class KrylovQuadratic(Quadratic):
    """For one member."""

    compliance: ProductCompliance

    def __init__(self, bvp: BoundaryProblem, noise: Noise, point: Iterate, metric: Tensor) -> None:
        mesh, self.modes = point.mesh, noise.modes
        phi = mesh.basis.values @ mesh.coefficients
        self.stretches = Stretches(bvp, phi, mesh.momenta)
        self.downhill: Tensor | None = None  # a direction of negative curvature, once one is met
        compliance = ProductCompliance(noise, self.stretches, phi, bvp.softening is not None)
        super().__init__(bvp, point, metric, compliance)
        self.terminal: Callable[[Tensor], Tensor] | None = None  # its Hessian, if the last node is free
        if bvp.terminals is not None and (terminal := bvp.terminals[0][1]) is not None:
            slope, self.terminal = terminal.expansion(mesh.coefficients[0, -1, -1])
            self.gradient.view_as(mesh.coefficients)[0, -1, -1] += slope

    def factor(self, damping: Tensor, negligible: Tensor) -> Conjugate:
        return Conjugate(self, damping, negligible)

    def jacobian_times(self, move: Tensor) -> Tensor:
        return torch.cat([products.of_move(move[:, rows])[0] for rows, products in self.stretches], 1)

    def transposed_times(self, push: Tensor) -> Tensor:
        return torch.cat([products.of_push(push[:, rows]) for rows, products in self.stretches], 1)


class _Solved(NamedTuple):
    move: Tensor
    left: Tensor  # the forces that it does not balance
    gain: float
    curvature: float | None  # per unit of damping, if it was negative along the last direction


class Conjugate(Factor):
    """It stands in for a Cholesky factor, and is `definite` unless it meets a negative curvature.

    Forces and moves both have the shape of the coefficients. A move repeats the nodes that neighbours
    share, and a force is split between them, so the work done is a plain sum.
    """

    model: KrylovQuadratic

    def __init__(self, model: KrylovQuadratic, damping: Tensor, negligible: Tensor | None) -> None:
        super().__init__(model, damping, _HOLD * (0.0 if negligible is None else negligible) + 1e-300)
        mesh, basis = model.mesh, model.mesh.basis
        h = mesh.durations[..., None, None]
        self._slopes, self._shape = basis.slopes / h, mesh.coefficients.shape
        self._on_slopes = basis.slopes.mT * basis.weights
        self._on_values = -basis.values.mT * basis.weights * h
        self._mass, self._metric = basis.mass / mesh.elements, damping * model.metric[0]
        self._firm = model.geometric and bool(model.gauge_penalty > _FIRM)
        if model.geometric:
            self._coupling = model.coupling.view(self._shape)
            self._across = torch.nn.functional.normalize(model.gauge, dim=-1, eps=1e-300)
        white = (self._metric * model.modes.deviation.square()).mean() * 2 * model.modes.rate.median()
        # No mode is softer than a neutral one that lasts as long as the path.
        slow = slow_rate(model.modes.rate)
        self._softest = 1 / (1 + (slow * mesh.durations[0, 1:-1].sum() / math.pi).square())
        loudness, free = model.compliance.loudness, model.terminal is not None
        self._inverse = SpaceTime(mesh, model.modes, white / mesh.elements, loudness, free_end=free)
        if negligible is not None:
            most = 2 * CHECK if damping > _HEAVY else MOST
            self._solved = self._solve(-self.gradient.view(self._shape), negligible.item(), most)
            self.definite = damping.new_tensor([self._solved.curvature is None], dtype=torch.bool)
            self.deficit = damping.new_tensor([-(self._solved.curvature or 0.0)])

    def step(self) -> Step:
        step = self._newton_step(self._solved.move.view_as(self.gradient))
        return step._replace(gain=step.gain.maximum(step.gain.new_tensor(self._solved.gain)))

    def softest_mode(self, seed: Tensor) -> Step:
        assert self.model.downhill is not None
        move = self.model.downhill / self._weighed(self.model.downhill).sqrt()
        return self._downhill((move * self.model.action.abs().sqrt()).view_as(self.gradient))

    def curves_down(self, forces: Tensor, iterations: int) -> bool:
        """Whether the response to `forces` meets a negative curvature, which `softest_mode` then gives."""
        return self._solve(forces, 0.0, iterations).curvature is not None

    def degree_gains(self) -> Tensor:
        """Each degree alone costs at least what it gains, since the lower ones could make up for some."""
        coefficients, gains = self.model.mesh.coefficients, []
        alone, forces = torch.empty_like(coefficients), torch.empty_like(coefficients)
        for bubble in range(self.model.mesh.degree - 1)[-3:]:
            alone.zero_()[:, :, bubble] = coefficients[:, :, bubble]
            gains.append(0.5 * vecdot(alone[:, :, bubble], self._product(alone, forces)[:, :, bubble]).abs())
        return torch.stack(gains, -1)

    def held_back(self, step: Step) -> Tensor:
        if not self._firm:
            return torch.zeros_like(step.gain)
        left, gauge = self._solved.left, self.model.gauge
        forces = vecdot(left[:, :-1, -1] + left[:, 1:, -2], gauge) / vecdot(gauge, gauge).clamp_min(1e-300)
        return 0.5 * forces.square().sum(-1)

    def _solve(self, forces: Tensor, negligible: float, most: int = MOST) -> _Solved:
        """With no `negligible` gain, it goes on for the `most` iterations."""
        move, left, spare = torch.zeros_like(forces), forces.clone(), torch.empty_like(forces)
        way = self._preconditioned(left, torch.empty_like(left))
        size, gain = _work(left, way), 0.0
        alive = size > 0
        for _ in range(0, most, CHECK):
            latest = torch.zeros_like(size)
            for _ in range(CHECK):
                check_deadline()
                image = self._product(way, spare)
                curvature = _work(way, image)
                alive = alive & (curvature > 0)
                length = torch.where(alive, size / curvature, 0.0)
                move.addcmul_(way, length)
                left.addcmul_(image, length, value=-1)
                latest.addcmul_(length, size, value=0.5)
                search, old = self._preconditioned(left, spare), size
                size = _work(left, search)
                way.mul_(torch.where(alive, size / old, 1.0)).addcmul_(search, alive.to(size))
            gained, bend, rest, softest, going = torch.stack(
                [latest, curvature, size, self._softest, alive]
            ).tolist()
            gain += gained
            if not rest > _ROUNDING * gain:
                break
            if not going:
                self.model.downhill = way
                return _Solved(move, left, gain, min(bend / self._weighed(way).item(), 0.0))
            # Gains pause until a soft mode is found, so near the end the residual must rule one out.
            hidden = 0.5 * rest / softest > _HIDDEN * negligible and gain < _ENDING * negligible
            if negligible and gained <= max(_FORCING * gain, 0.1 * negligible) and not hidden:
                break
        else:
            gain = max(gain, 2 * negligible)  # no verdict
        return _Solved(move, left, gain, None)

    def _product(self, move: Tensor, forces: Tensor) -> Tensor:
        """The Hessian times `move`, written to `forces`."""
        model, values = self.model, self.model.mesh.basis.values
        for rows, products in model.stretches:
            some = move[:, rows]
            carried, bent = products.of_move(values @ some)
            push = model.compliance.on(rows, products, (self._slopes[:, rows] @ some).sub_(carried))
            part = self._on_slopes @ push
            part += self._on_values[:, rows] @ (bent + products.of_push(push))
            part.addcmul_(self._mass @ some, self._metric)
            if model.geometric:
                coupling = self._coupling[:, rows]
                stretch = vecdot(coupling.flatten(2), some.flatten(2)) / self.pivot[:, rows]
                part.addcmul_(coupling, stretch[..., None, None], value=-1)
            forces[:, rows] = part
        if model.terminal is not None:
            forces[0, -1, -1] += model.terminal(move[0, -1, -1])
        if model.geometric and not self._firm:
            slide = model.gauge_penalty * vecdot(model.gauge, move[:, :-1, -1])
            forces[:, :-1, -1] += slide.unsqueeze(-1) * model.gauge
        return forces

    def _preconditioned(self, forces: Tensor, out: Tensor) -> Tensor:
        """A firm gauge is kept by projection. As a penalty it would cost an iteration for each node."""
        if not self._firm:
            return self._inverse(forces, out)
        across, own = self._across, forces[:, :-1, -1].clone()
        forces[:, :-1, -1].addcmul_(across, vecdot(own + forces[:, 1:, -2], across).unsqueeze(-1), value=-1)
        move = self._inverse(forces, out)
        forces[:, :-1, -1] = own
        nodes = move[:, :-1, -1]
        move[:, 1:, -2] = nodes.addcmul_(across, vecdot(nodes, across).unsqueeze(-1), value=-1)
        return move

    def _weighed(self, move: Tensor) -> Tensor:
        """The squared size of a move, as damping measures it."""
        return _work(move, self._mass @ move * self.model.metric[0])


def _work(forces: Tensor, move: Tensor) -> Tensor:
    return forces.flatten() @ move.flatten()
