"""A large problem as Newton's method sees it. Its metric is diagonal, and nothing in it is square."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, wants_logs
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.scales import expected_moves
from torchmam._dynamics.system import System
from torchmam._dynamics.white_modes import WhiteModes
from torchmam._numerics.basis import points_for
from torchmam._numerics.stability import slow_rate
from torchmam._solvers.newton.boundary_problem import GAUGE_PENALTY, LOG_SCALE, BoundaryProblem
from torchmam._solvers.newton.krylov.noise import Compliance, Noise
from torchmam._solvers.newton.krylov.products import Stretches
from torchmam._solvers.newton.mesh import norms

DEGREE = 6  # with no blocks to grow, a high degree costs only its points
_COPIES = 55  # of a path at its Gauss points, at the peak of a step


def element_bytes(variables: int, degree: int) -> float:
    return 8.0 * variables * points_for(degree, variables) * _COPIES


class LargeProblem(BoundaryProblem):
    """Between `ends (B, 2, n)`, which are at or near the fixed `points` where there are any.

    Members are minimised one at a time: one of them fills a device.
    """

    matrix_free = True

    def __init__(
        self,
        system: System,
        ends: Tensor,
        durations: Tensor | None,
        points: Sequence[Sequence[FixedPoint | None]],
        modes: Sequence[WhiteModes],
    ) -> None:
        logs = system.laws is None and wants_logs(system, ends) and bool((ends > 0).all())
        self.chart = chart = Chart(system, logs=torch.ones_like(ends[0, 0]) if logs else None)
        self.width, self.durations, self.geometric = system.width, durations, durations is None
        marks = chart.coordinates(ends)
        self.start, self.end = marks.unbind(1)
        members = [(chart.select([row]), own[None]) for row, own in enumerate(marks)]
        modes = [WhiteModes(*member) for member in members] if logs else modes
        self.noises = [Noise(*member, own) for member, own in zip(members, modes, strict=True)]
        self.degenerate = ends.new_tensor([own.degenerate for own in modes], dtype=torch.bool)
        slowest = [slow_rate(own.rate).item() for own in modes]
        self.rate = ends.new_tensor(
            [a.slow_rate if a else rate for (a, _), rate in zip(points, slowest, strict=True)]
        )

        moves = (self.end - self.start).unsqueeze(1)
        if durations is not None:
            horizon = torch.minimum(1 / self.rate, durations)[:, None, None]
            moves = torch.cat([moves, chart.drift(marks[:, :1]) * horizon], 1)
        reached, deviations = expected_moves(
            moves.abs().amax(1), torch.stack([own.deviation for own in modes])
        )
        self.scale = torch.full_like(reached, LOG_SCALE) if logs else reached
        self.spread = (reached / deviations).square().unsqueeze(1)
        self.metric = (deviations / self.scale).square().unsqueeze(1)
        self.reach = norms(moves, self.metric).amax(1).clamp_min(1e-100) ** 2
        self.floor = 1e-6 * torch.minimum(deviations.squeeze(-1) ** 2, self.reach)
        self.added_noise = self.spread * self.rate[:, None, None]

        self.slow_ends = ends.new_tensor([[p is not None for p in pair] for pair in points], dtype=torch.bool)
        attracts = [self.geometric and end is not None and not end.unstable for _, end in points]
        self.end_attracts = ends.new_tensor(attracts, dtype=torch.bool)
        offsets = []
        for own, pair, states, z in zip(modes, points, ends, marks, strict=True):
            fixed = torch.stack([p.state if p else state for p, state in zip(pair, states, strict=True)])
            offsets.append(own.analyse(chart.coordinates(fixed) - z, 0).square() @ own.rate)
        self.start_offset, self.end_offset = torch.stack(offsets).unbind(1)
        self.turning = torch.zeros_like(self.rate)  # turns out of a focus are left to the mesh
        self.softening, self.shortfall = None, None
        self.gauge_penalty = torch.full_like(self.rate, GAUGE_PENALTY)

    def select(self, members: Sequence[int]) -> LargeProblem:
        chosen = super().select(members)
        assert isinstance(chosen, LargeProblem)
        chosen.noises = [self.noises[member] for member in members]
        return chosen

    def compliance(self, phi: Tensor, p: Tensor) -> Compliance:
        (noise,) = self.noises
        return Compliance(noise, Stretches(self, phi, p), phi, self.softening is not None)
