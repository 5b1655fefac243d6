"""The quadratic model of the action around a mesh, and its damped Cholesky factor.

With `C = inv(H_pp)` and `A = H_px`, the Lagrangian's Hessian has the blocks `C`, `-CA` and
`A^T C A - H_xx`, so nothing but H is differentiated. Each element's log-duration is eliminated first,
then its bubbles, which leaves a block-tridiagonal system for the nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.derivatives import curvature
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.chain import Chain, backward, forward
from torchmam._solvers.newton.legendre import Iterate, apply, inverse_root, push
from torchmam._solvers.newton.mesh import Mesh, norms

_FREEZING = 0.3  # free durations are what makes the action least convex, so damping holds them first


class Step(NamedTuple):
    coefficients: Tensor  # (B, E, P + 1, n)
    log_durations: Tensor  # (B, E)
    gain: Tensor  # (B,): the fall in action that the damped model predicts


class Quadratic:
    """The action to second order, element by element, over `m = (P + 1) n` coefficients each."""

    def __init__(self, bvp: BoundaryProblem, point: Iterate, metric: Tensor) -> None:
        self.point, self.geometric = point, bvp.geometric
        self.mesh = mesh = point.mesh
        basis, h = mesh.basis, mesh.durations[..., None, None]
        tangent = basis.slopes @ mesh.coefficients
        blocks = curvature(bvp, basis.values @ mesh.coefficients, mesh.momenta)
        self.root, self.jacobian = inverse_root(blocks.pp), blocks.px
        self.matrix = _assemble(mesh, self.root, blocks.px, blocks.xx)

        # Whatever is left of the maximisation over the momenta enters to first order.
        miss = tangent / h - point.by_p
        self.correction = self._compliance(miss)
        lagrangian = (mesh.momenta * tangent).sum(-1) / h.squeeze(-1) - point.energy
        self.action = ((lagrangian + 0.5 * (miss * self.correction).sum(-1)) * mesh.weights).sum((1, 2))
        self.gradient = self._project(mesh.momenta + self.correction, self.correction)

        # The action of this path sets the scale of every penalty, so that damping is a pure number.
        self.metric = metric * torch.maximum(self.action, bvp.floor)[:, None, None]
        self.mass = torch.einsum("ab,zij->zaibj", basis.mass / mesh.elements, self.metric)
        self.mass = self.mass.reshape(len(h), 1, *self.matrix.shape[-2:])
        if self.geometric:
            pull = self._compliance(point.by_p)
            self.coupling = self._project(-pull, -pull)
            self.pivot = (((point.by_p * pull).sum(-1) - point.energy) * mesh.weights).sum(-1).abs()
            self.slope = -((point.energy + (point.by_p * self.correction).sum(-1)) * mesh.weights).sum(-1)
            self.stretch = (
                (norms(tangent.flatten(1, 2), self.metric) ** 2).reshape(point.energy.shape).mean(-1)
            )
            self.sliding = bvp.gauge_penalty[:, None, None, None] * _sliding_penalty(tangent, self.metric)

    def advance(self, step: Step, length: Tensor) -> Mesh:
        """The mesh after `length (B,)` of a step, with its momenta predicted."""
        mesh, basis, t = self.mesh, self.mesh.basis, length[:, None, None, None]
        change = basis.slopes @ step.coefficients / mesh.durations[..., None, None]
        change = change - apply(self.jacobian, basis.values @ step.coefficients)
        change = change - self.point.by_p * step.log_durations[..., None, None]
        return Mesh(
            mesh.coefficients + t * step.coefficients,
            mesh.durations * (length[:, None] * step.log_durations).clamp(-1.5, 1.5).exp(),
            mesh.momenta + self.correction + t * self._compliance(change),
        )

    def held_back(self, step: Step, gauge_penalty: Tensor) -> Tensor:
        """What a step might gain with a gauge penalty of 1, and not `gauge_penalty (B,)`."""
        if not self.geometric:
            return torch.zeros_like(gauge_penalty)
        nodes = step.coefficients[:, :-1, -1]
        return 0.5 * (gauge_penalty - 1) * (nodes * apply(self.sliding, nodes)).sum((1, 2))

    def _compliance(self, vectors: Tensor) -> Tensor:
        return push(self.root.mT, push(self.root, vectors))

    def _project(self, on_slopes: Tensor, through_jacobian: Tensor) -> Tensor:
        """`∫ (N' on_slopes - N (H_x + A^T through_jacobian)) dt` for each shape `N`: `(B, E, m, 1)`."""
        basis = self.mesh.basis
        force = (self.point.by_phi + apply(self.jacobian.mT, through_jacobian)) * self.mesh.weights.unsqueeze(
            -1
        )
        total = (basis.slopes.mT * basis.weights) @ on_slopes - basis.values.mT @ force
        return total.flatten(2).unsqueeze(-1)


class Factor:
    """The Cholesky factor of a `Quadratic` plus `damping (B,)`. Where `definite` is false there is none."""

    def __init__(self, model: Quadratic, damping: Tensor) -> None:
        self.model, self.n = model, model.mesh.coefficients.shape[-1]
        n = self.n
        matrix = torch.addcmul(model.matrix, damping[:, None, None, None], model.mass)
        if model.geometric:
            stiffening = _FREEZING * model.pivot + model.stretch / model.mesh.elements
            self.pivot = model.pivot + damping[:, None] * stiffening + 1e-300
            matrix.addcmul_(model.coupling / self.pivot[..., None, None], model.coupling.mT, value=-1)
        self.inner, failures = torch.linalg.cholesky_ex(matrix[..., : -2 * n, : -2 * n])
        self.link = forward(self.inner, matrix[..., : -2 * n, -2 * n :])
        ends = matrix[..., -2 * n :, -2 * n :] - self.link.mT @ self.link
        diagonal = ends[:, :-1, n:, n:] + ends[:, 1:, :n, :n]
        self.chain = Chain(diagonal + model.sliding if model.geometric else diagonal, ends[:, 1:-1, :n, n:])
        self.definite = self.chain.definite & (failures == 0).all(1)

    def step(self) -> Step:
        """The damped Newton step."""
        model, gradient = self.model, self.model.gradient
        if not model.geometric:
            move = self._solve(-gradient)
            return self._step(move, torch.zeros_like(model.mesh.durations), gradient)
        relax = model.slope / self.pivot
        gradient = gradient - model.coupling * relax[..., None, None]
        move = self._solve(-gradient)
        step = self._step(move, self._stretch(move) - relax, gradient)
        return step._replace(gain=step.gain + 0.5 * (relax * model.slope).sum(-1))

    def softest_mode(self, seed: Tensor) -> Step:
        """By inverse iteration from `seed`, scaled to the size of the path and pointing downhill."""
        model, move = self.model, seed
        for _ in range(8):
            move = self._solve(model.mass @ move)
            move = (
                move
                * (model.action.abs() / (move * (model.mass @ move)).sum((1, 2, 3))).sqrt()[
                    :, None, None, None
                ]
            )
        move = torch.where((move * model.gradient).sum((1, 2, 3), keepdim=True) > 0, -move, move)
        stretch = self._stretch(move) if model.geometric else torch.zeros_like(model.mesh.durations)
        return self._step(move, stretch, 0 * model.gradient)

    def degree_gains(self) -> Tensor:
        """What each degree from 2 up gains over the one below, in each element: `(B, E, P - 1)`."""
        bubbles = self.model.mesh.coefficients[:, :, :-2]
        return 0.5 * apply(self.inner.mT, bubbles.flatten(2)).square().view_as(bubbles).sum(-1)

    def _solve(self, right: Tensor) -> Tensor:
        n = self.n
        inner = forward(self.inner, right[:, :, : -2 * n])
        ends = right[:, :, -2 * n :] - self.link.mT @ inner
        nodes = pad(self.chain.solve(ends[:, :-1, n:] + ends[:, 1:, :n]), (0, 0, 0, 0, 1, 1))
        ends = torch.cat([nodes[:, :-1], nodes[:, 1:]], 2)
        return torch.cat([backward(self.inner, inner - self.link @ ends), ends], 2)

    def _stretch(self, move: Tensor) -> Tensor:
        return -(self.model.coupling * move).sum((2, 3)) / self.pivot

    def _step(self, move: Tensor, log_durations: Tensor, gradient: Tensor) -> Step:
        gain = -0.5 * (gradient * move).sum((1, 2, 3))
        return Step(move.reshape(self.model.mesh.coefficients.shape), log_durations, gain)


def _assemble(mesh: Mesh, root: Tensor, jacobian: Tensor, second: Tensor) -> Tensor:
    """Each element's Hessian at a fixed duration, `(B, E, m, m)`."""
    batch, elements, shapes, n = mesh.coefficients.shape
    h = mesh.durations[..., None, None, None]
    whitened = root @ jacobian
    blocks = jacobian.new_empty(batch, elements, 4, *jacobian.shape[2:])
    torch.div((root.mT @ root).expand_as(jacobian), h, out=blocks[:, :, 0])
    blocks[:, :, 1] = -root.mT @ whitened
    blocks[:, :, 2] = blocks[:, :, 1].mT
    torch.mul((whitened.mT @ whitened).sub_(second), h, out=blocks[:, :, 3])
    matrix = mesh.basis.products @ blocks.reshape(batch, elements, -1, n * n)
    matrix = matrix.reshape(batch, elements, shapes, shapes, n, n).transpose(3, 4)
    return matrix.reshape(batch, elements, shapes * n, shapes * n)


def _sliding_penalty(tangent: Tensor, metric: Tensor) -> Tensor:
    """`(B, E - 1, n, n)`. Free durations let a node slide along the path at no cost, so it is held."""

    def unit(vectors: Tensor) -> Tensor:
        return vectors / norms(vectors, metric).clamp_min(1e-150).unsqueeze(-1)

    covector = 0.5 * (unit(tangent[:, :-1, -1]) + unit(tangent[:, 1:, 0])) @ metric
    return covector.unsqueeze(-1) * covector.unsqueeze(-2)
