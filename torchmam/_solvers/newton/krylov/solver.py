"""The linear solver for a large problem. Its metric is diagonal, and nothing in it is square."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, wants_logs
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.scales import expected_moves
from torchmam._dynamics.system import System
from torchmam._dynamics.white_modes import WhiteModes
from torchmam._numerics.basis import points_for
from torchmam._numerics.seeded import seeded_normal
from torchmam._numerics.stability import slow_rate
from torchmam._solvers.newton.boundary_problem import LOG_SCALE, BoundaryProblem
from torchmam._solvers.newton.krylov.hessian import Conjugate, KrylovQuadratic
from torchmam._solvers.newton.krylov.noise import Noise, ProductCompliance
from torchmam._solvers.newton.krylov.products import Stretches
from torchmam._solvers.newton.legendre import Iterate, settle
from torchmam._solvers.newton.linear_solver import LinearSolver
from torchmam._solvers.newton.mesh import norms
from torchmam._solvers.newton.minimise import path_metric

_COPIES = 55  # of a path at its Gauss points, at the peak of a step
_ITERATIONS = 16  # of the search for a negative curvature
_DAMPING = 1e-3  # so that a translation, which is neutral, does not pass for a way down
_LENGTHS = (0.2, 0.06, 0.02, 0.006)  # of a step down, in units of the path's extent


class ProductSolver(LinearSolver):
    """Conjugate gradients. Once it has posed a problem, it knows the `noises` of its members."""

    name = "by products"
    iterative = fills_device = follows_flow = True
    has_covariance = False

    def __init__(self, noises: Sequence[Noise] = ()) -> None:
        self.noises = noises

    def pose(
        self,
        system: System,
        ends: Tensor,
        durations: Tensor | None,
        tolerance: float,
        points: Sequence[Sequence[FixedPoint | None]],
        modes: Sequence[WhiteModes],
    ) -> BoundaryProblem:
        logs = system.laws is None and wants_logs(system, ends) and bool((ends > 0).all())
        chart = Chart(system, logs=torch.ones_like(ends[0, 0]) if logs else None)
        marks = chart.coordinates(ends)
        members = [(chart.select([row]), own[None]) for row, own in enumerate(marks)]
        modes = [WhiteModes(*member) for member in members] if logs else modes
        noises = [Noise(*member, own) for member, own in zip(members, modes, strict=True)]
        bvp = BoundaryProblem(type(self)(noises), chart, marks, durations)
        bvp.degenerate = ends.new_tensor([own.degenerate for own in modes], dtype=torch.bool)
        starts = zip((start for start, _ in points), modes, strict=True)
        bvp.rate = ends.new_tensor([a.slow_rate if a else slow_rate(own.rate).item() for a, own in starts])

        moves = (bvp.end - bvp.start).unsqueeze(1)
        if durations is not None:
            horizon = torch.minimum(1 / bvp.rate, durations)[:, None, None]
            moves = torch.cat([moves, chart.drift(marks[:, :1]) * horizon], 1)
        deviation = torch.stack([own.deviation for own in modes])
        reached, deviations = expected_moves(moves.abs().amax(1), deviation)
        bvp.scale = torch.full_like(reached, LOG_SCALE) if logs else reached
        bvp.spread = (reached / deviations).square().unsqueeze(1)
        bvp.metric = (deviations / bvp.scale).square().unsqueeze(1)
        bvp.set_reach(moves, deviations)
        bvp.added_noise = bvp.spread * bvp.rate[:, None, None]

        bvp.slow_ends = ends.new_tensor([[p is not None for p in pair] for pair in points], dtype=torch.bool)
        attracts = [bvp.geometric and end is not None and not end.unstable for _, end in points]
        bvp.end_attracts = ends.new_tensor(attracts, dtype=torch.bool)
        offsets = []
        for own, pair, states, z in zip(modes, points, ends, marks, strict=True):
            fixed = torch.stack([p.state if p else state for p, state in zip(pair, states, strict=True)])
            offsets.append(own.analyse(chart.coordinates(fixed) - z, 0).square() @ own.rate)
        bvp.start_offset, bvp.end_offset = torch.stack(offsets).unbind(1)
        return bvp

    def select(self, members: Sequence[int]) -> Self:
        return type(self)([self.noises[member] for member in members])

    def quadratic(self, bvp: BoundaryProblem, point: Iterate, metric: Tensor) -> KrylovQuadratic:
        (noise,) = self.noises
        return KrylovQuadratic(bvp, noise, point, metric)

    def compliance(self, bvp: BoundaryProblem, phi: Tensor, p: Tensor) -> ProductCompliance:
        (noise,) = self.noises
        return ProductCompliance(noise, Stretches(bvp, phi, p), phi, bvp.softening is not None)

    def degree(self, variables: int) -> int:
        return 6  # with no blocks to grow, a high degree costs only its points

    def element_bytes(self, variables: int, degree: int) -> float:
        return 8.0 * variables * points_for(degree, variables) * _COPIES

    def lower_path(self, bvp: BoundaryProblem, point: Iterate, worthwhile: float) -> Iterate | None:
        """A symmetric path has a symmetric gradient, so its steps never try another shape."""
        mesh = point.mesh
        model = self.quadratic(bvp, point, path_metric(bvp, mesh))
        factor = Conjugate(model, point.action.new_tensor([_DAMPING]), None)
        # A random push, steady in time, and strongest where and when the momentum is.
        effort = norms(mesh.momenta.flatten(1, 2), bvp.spread).view_as(mesh.weights) * mesh.weights
        where = (mesh.momenta * bvp.spread.sqrt()).abs().amax((1, 2))[0]
        push = seeded_normal(len(where), like=where) * (where + where.mean()) / bvp.scale[0]
        forces = (effort @ mesh.basis.values).unsqueeze(-1) * push
        if not factor.curves_down(forces, _ITERATIONS):
            return None
        step = factor.softest_mode(forces)
        response, accuracy = model.response(step), point.action.new_tensor([0.1 * worthwhile])
        for length in _LENGTHS:
            trial = settle(bvp, model.advance(step, response, torch.full_like(accuracy, length)), accuracy)
            if trial.action < model.action - worthwhile:
                return trial
        return None
