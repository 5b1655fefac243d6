"""The quadratic model of the action around a mesh, and Newton's step on it.

With `C = inv(H_pp)` and `A = H_px`, the Lagrangian's Hessian has the blocks `C`, `-CA` and
`A^T C A - H_xx`, so nothing but H is differentiated. Each element's log-duration is eliminated first. The
rest is solved by a subclass, with dense blocks or by products alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.compliance import Compliance
from torchmam._solvers.newton.legendre import Iterate
from torchmam._solvers.newton.mesh import Mesh, lowered, norms

_FREEZING = 0.3  # free durations are what makes the action least convex, so damping holds them first


class Step(NamedTuple):
    coefficients: Tensor  # (B, E, P + 1, n)
    log_durations: Tensor  # (B, E)
    gain: Tensor  # (B,): the fall in action that the damped model predicts


class Quadratic(ABC):
    """The action to second order, element by element, over `m = (P + 1) n` coefficients each."""

    def __init__(self, bvp: BoundaryProblem, point: Iterate, metric: Tensor, compliance: Compliance) -> None:
        self.point, self.geometric, self.compliance = point, bvp.geometric, compliance
        self.mesh = mesh = point.mesh
        h, weights = mesh.durations[..., None, None], mesh.weights
        tangent = mesh.basis.slopes @ mesh.coefficients

        # Whatever is left of the maximisation over the momenta enters to first order.
        miss = tangent / h - point.by_p
        self.correction = compliance(miss)
        lagrangian = vecdot(mesh.momenta, tangent) / h.squeeze(-1) - point.energy
        self.action = ((lagrangian + 0.5 * vecdot(miss, self.correction)) * weights).sum((1, 2))
        self.action = self.action + bvp.terminal_cost(mesh)
        self.gradient = self._project(mesh.momenta + self.correction, self.correction)

        # The action of this path sets the scale of every penalty, so that damping is a pure number.
        self.metric = metric * torch.maximum(self.action, bvp.floor)[:, None, None]
        if self.geometric:
            pull = -compliance(point.by_p)
            self.coupling = self._project(pull, pull)
            self.pivot = ((vecdot(point.by_p, pull) + point.energy) * weights).sum(-1).abs()
            self.slope = -((point.energy + vecdot(point.by_p, self.correction)) * weights).sum(-1)
            if bvp.duration_limit is not None:
                penalty = bvp.duration_penalty * (mesh.durations > bvp.duration_limit)
                longer = penalty * mesh.durations
                shorter = penalty * bvp.duration_limit.square() / mesh.durations
                self.action = self.action + torch.as_tensor(bvp.duration_cost(mesh.durations)).sum(-1)
                self.slope, self.pivot = self.slope + longer - shorter, self.pivot + longer + shorter
            self.stretch = (norms(tangent.flatten(1, 2), self.metric) ** 2).view_as(weights).mean(-1)
            self.gauge, self.gauge_penalty = _along_nodes(tangent, self.metric), bvp.gauge_penalty

    @abstractmethod
    def factor(self, damping: Tensor, negligible: Tensor) -> Factor:
        """With `damping (B,)`. A gain below `negligible (B,)` need not be known."""

    @abstractmethod
    def jacobian_times(self, move: Tensor) -> Tensor:
        """`A` times vectors at the Gauss points."""

    @abstractmethod
    def transposed_times(self, push: Tensor) -> Tensor:
        """`A^T` times vectors at the Gauss points."""

    def convexify(self, members: Tensor) -> bool:
        """Leave out the part of `H_xx` that bends these members' action down. Returns whether it can."""
        return False

    def response(self, step: Step) -> Tensor:
        """The change of the momenta that goes with a step."""
        mesh, basis = self.mesh, self.mesh.basis
        change = (basis.slopes @ step.coefficients).div_(mesh.durations[..., None, None])
        change -= self.jacobian_times(basis.values @ step.coefficients)
        return self.compliance(
            change.addcmul_(self.point.by_p, step.log_durations[..., None, None], value=-1)
        )

    def advance(self, step: Step, response: Tensor, length: Tensor) -> Mesh:
        """The mesh after `length (B,)` of a step, with its momenta predicted."""
        mesh, t = self.mesh, length[:, None, None, None]
        return Mesh(
            mesh.coefficients.addcmul(t, step.coefficients),
            mesh.durations * (length[:, None] * step.log_durations).clamp(-1.5, 1.5).exp(),
            (mesh.momenta + self.correction).addcmul_(t, response),
        )

    def _project(self, on_slopes: Tensor, through_jacobian: Tensor) -> Tensor:
        """`∫ (N' on_slopes - N (H_x + A^T through_jacobian)) dt` for each shape `N`: `(B, E, m, 1)`."""
        basis = self.mesh.basis
        force = (self.point.by_phi + self.transposed_times(through_jacobian)).mul_(
            self.mesh.weights[..., None]
        )
        total = ((basis.slopes.mT * basis.weights) @ on_slopes).sub_(basis.values.mT @ force)
        return total.flatten(2).unsqueeze(-1)


class Factor(ABC):
    """What solves for the step of a `Quadratic` with `damping (B,)`. Where `definite` is false nothing can.

    Attributes:
        gradient: of the action once the durations are eliminated.
        deficit: `(B,)`, damping that is known to be lacking where it is not definite.
    """

    definite: Tensor

    def __init__(self, model: Quadratic, damping: Tensor, stiffness: Tensor | float = 1e-300) -> None:
        self.model, self.gradient, self.deficit = model, model.gradient, torch.zeros_like(damping)
        if model.geometric:
            stiffening = _FREEZING * model.pivot + model.stretch / model.mesh.elements
            self.pivot = model.pivot + damping[:, None] * stiffening + stiffness
            self._relax = model.slope / self.pivot
            self.gradient = model.gradient.addcmul(model.coupling, self._relax[..., None, None], value=-1)

    @abstractmethod
    def step(self) -> Step:
        """The damped Newton step."""

    @abstractmethod
    def softest_mode(self, seed: Tensor) -> Step:
        """The direction of least curvature, scaled to the size of the path and pointing downhill."""

    @abstractmethod
    def degree_gains(self) -> Tensor:
        """What each degree, of at least the top three, gains over the one below in each element."""

    @abstractmethod
    def held_back(self, step: Step) -> Tensor:
        """What a step might gain with a gauge penalty of 1."""

    def _newton_step(self, move: Tensor) -> Step:
        step, gain = self._with_durations(move), -0.5 * vecdot(self.gradient.flatten(1), move.flatten(1))
        if not self.model.geometric:
            return step._replace(gain=gain)
        gain = gain + 0.5 * vecdot(self._relax, self.model.slope)
        return Step(step.coefficients, step.log_durations - self._relax, gain)

    def _downhill(self, move: Tensor) -> Step:
        uphill = (move * self.model.gradient).sum((1, 2, 3), keepdim=True) > 0
        return self._with_durations(torch.where(uphill, -move, move))

    def _with_durations(self, move: Tensor) -> Step:
        mesh, stretch = self.model.mesh, torch.zeros_like(self.model.mesh.durations)
        if self.model.geometric:
            stretch = -vecdot(self.model.coupling.flatten(2), move.flatten(2)) / self.pivot
        return Step(move.reshape(mesh.coefficients.shape), stretch, torch.zeros_like(self.deficit))


def _along_nodes(tangent: Tensor, metric: Tensor) -> Tensor:
    """`(B, E - 1, n)`. Free durations let a node slide along the path at no cost, so that is measured."""

    def unit(vectors: Tensor) -> Tensor:
        return vectors / norms(vectors, metric).clamp_min(1e-150).unsqueeze(-1)

    return lowered(0.5 * (unit(tangent[:, :-1, -1]) + unit(tangent[:, 1:, 0])), metric)
