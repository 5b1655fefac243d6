"""The problem as Newton's method sees it: a system, and scales for it that do not depend on units."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.derivatives import linearise, momentum_curvature
from torchmam._dynamics.scales import expected_moves
from torchmam._dynamics.stability import covariance, newton_step, slow_rate, spectrum, unstable_count
from torchmam._dynamics.system import System
from torchmam._solvers.newton.compliance import Cholesky, Compliance
from torchmam._solvers.newton.mesh import lowered, norms

NEAR = 0.02  # of `scale`: an end this close to a fixed point is left or reached slowly
GAUGE_PENALTY = 1e4
LOG_SCALE = 2.0  # e-folds that a concentration may be expected to move
_UNEVEN = 1e3  # times less variance than is typical, in the logarithm of a species
_EVENED = 20.0  # twice the typical variance, over the share of it that is added at first
_DEGENERATE = 1e-3  # noise this much weaker than the fluctuations that it sustains is softened


class BoundaryProblem(System):
    """A charted system with its ends. Every tensor attribute has one row for each member.

    Attributes:
        start, end: `(B, n)`, in the chart's coordinates.
        spread, precision: `(B, n, n)`, the covariance at the start, and its inverse.
        metric: `precision`, raised for logarithms.
        scale: `(B, n)`, how far each variable may be expected to move.
        rate: `(B,)`, the slowest rate at the start.
        reach: `(B,)`, the squared length of a path in `metric`; also a first guess at twice the action.
        floor: `(B,)`, an action so small that its error need not be relative.
        slow_ends: `(B, 2)`, whether each end is at or near a fixed point.
        fixed_start: that fixed point.
        end_attracts: `(B,)`, whether the time is free and the flow ends at or near the end.
        start_offset, end_offset: `(B,)`, the action that separates each end from its fixed point.
        degenerate: `(B,)`, whether the noise leaves some direction alone.
        softening: `(B,)`, how much noise is added in every direction, so that a Lagrangian exists.
        shortfall: what lies between `end` and the problem's end, in the model's variables.
        gauge_penalty: `(B,)`, on a node's motion along the path, which would change next to nothing.
    """

    matrix_free = False

    def __init__(
        self, chart: Chart, start: Tensor, end: Tensor, durations: Tensor | None, evened: bool
    ) -> None:
        self.chart, self.width = chart, chart.width
        self.start, self.end, self.durations = start, end, durations
        self.geometric = durations is None
        probes = torch.stack(
            [start, end, chart.coordinates(chart.state(torch.stack([start, end], 1)).mean(1))], 1
        )
        noise, jacobian = (block.nan_to_num(0.0, 0.0, 0.0) for block in linearise(chart, probes))
        drift, eigenvalues = chart.drift(probes[:, :2]), spectrum(jacobian[:, :2])
        self.rate = slow_rate(eigenvalues[:, 0])
        if durations is not None:
            self.rate = torch.where(eigenvalues[:, 0].abs().amax(-1) > 0, self.rate, 1 / durations)
        self.start_jacobian, self.start_spectrum = jacobian[:, 0], eigenvalues[:, 0]
        # A trace of the noise from mid-way gives a scale to directions that have none at an end.
        spread = covariance(jacobian[:, :2], noise[:, :2] + 1e-6 * noise[:, 2:], eigenvalues)
        horizon = 1 / self.rate if durations is None else torch.minimum(1 / self.rate, durations)
        moves = torch.stack([end - start, drift[:, 0] * horizon.unsqueeze(-1)], 1)
        self._set_scales(spread[:, 0], moves[:, :1] if self.geometric else moves)

        offset = newton_step(jacobian[:, :2], drift, self.rate.unsqueeze(-1).expand(-1, 2))
        residue = (jacobian[:, :2] @ offset.unsqueeze(-1)).squeeze(-1) + drift
        distance = (offset.abs() + residue.abs() / self.rate[:, None, None]) / self.scale.unsqueeze(1)
        self.slow_ends = distance.amax(-1) < NEAR
        self.end_attracts = self.slow_ends[:, 1] & (unstable_count(eigenvalues[:, 1]) == 0) & self.geometric
        self.fixed_start = start + offset[:, 0]
        precision = _inverse(_filled(spread.flatten(0, 1), self.spread.repeat_interleave(2, 0)))
        gaps = 0.5 * norms(offset.flatten(0, 1).unsqueeze(1), precision) ** 2
        self.start_offset, self.end_offset = gaps.reshape(-1, 2).unbind(1)

        decay = eigenvalues[:, 0].real.abs().amin(-1)
        self.added_noise = self.spread * torch.maximum(decay, 1e-2 * self.rate)[:, None, None]
        floor = _DEGENERATE * self.added_noise.unsqueeze(1)
        self.degenerate = (torch.linalg.cholesky_ex(noise - floor)[1] > 0).all(1)
        if evened and chart.logs is not None:
            self._even_out(noise[:, :2], jacobian[:, :2])
        self.softening: Tensor | None = None
        self.shortfall: Tensor | None = None
        self.gauge_penalty = torch.full_like(self.rate, GAUGE_PENALTY)

    def _even_out(self, noise: Tensor, jacobian: Tensor) -> None:
        """A species that is far more abundant than the rest has next to no noise, which is as hard as none.

        So the noise that is added gives each logarithm the variance of a typical one.
        """
        assert self.chart.logs is not None
        rates = jacobian.diagonal(dim1=-2, dim2=-1).abs().maximum(self.rate[:, None, None])
        variance = (noise.diagonal(dim1=-2, dim2=-1) / (2 * rates)).clamp_min(1e-300).log()
        counted = (variance > -600) * self.chart.logs
        typical = (variance * counted).sum((1, 2)) / counted.sum((1, 2)).clamp_min(1)
        uneven = ((typical[:, None, None] - variance) * counted).amax((1, 2)) > math.log(_UNEVEN)
        added = torch.diag_embed(_EVENED * rates.amin(1) * typical.exp().unsqueeze(-1) * self.chart.logs)
        self.added_noise = self.added_noise + added * uneven[:, None, None]
        self.degenerate = self.degenerate | uneven

    def _set_scales(self, spread: Tensor, moves: Tensor) -> None:
        deviation = spread.diagonal(dim1=-2, dim2=-1).sqrt().nan_to_num(0.0)
        self.scale, deviations = expected_moves(moves.abs().amax(1), deviation)
        self.spread = _filled(spread, torch.diag_embed((self.scale / deviations) ** 2))
        self.metric = self.precision = _inverse(self.spread)
        self.reach = norms(moves, self.metric).amax(1).clamp_min(1e-100) ** 2
        self.floor = 1e-6 * torch.minimum(deviations.squeeze(-1) ** 2, self.reach)
        if self.chart.logs is not None:
            # A rare species costs next to nothing to move, yet its logarithm must not run away.
            self.scale = torch.where(self.chart.logs > 0, LOG_SCALE, self.scale)
            self.metric = self.metric + torch.diag_embed(1e-3 * self.reach.unsqueeze(-1) * self.chart.logs)

    def select(self, members: Sequence[int]) -> BoundaryProblem:
        if list(members) == list(range(len(self.start))):
            return self
        chosen = copy.copy(self)
        rows = torch.tensor(members, device=self.start.device)
        vars(chosen).update({name: v[rows] for name, v in vars(self).items() if isinstance(v, Tensor)})
        chosen.chart = self.chart.select(members)
        return chosen

    def softened(self, amounts: Sequence[float], loose: Sequence[bool]) -> BoundaryProblem:
        """The same, with `amounts` of noise added, and with the nodes of `loose` members free to slide."""
        twin = copy.copy(self)
        twin.softening = self.start.new_tensor(amounts) if any(amounts) else None
        if any(loose):
            twin.gauge_penalty = self.start.new_tensor([1.0 if free else GAUGE_PENALTY for free in loose])
        return twin

    def energy(self, phi: Tensor, p: Tensor) -> Tensor:
        energy = self.chart.energy(phi, p)
        return energy if self.softening is None else energy + self.added_energy(p)

    def added_energy(self, p: Tensor) -> Tensor:
        """What the softening adds to H."""
        if self.softening is None:
            return p.new_zeros(p.shape[:-1])
        flat = p.flatten(1, -2) if p.ndim > 2 else p.unsqueeze(1)
        added = (lowered(flat, 0.5 * self.softening[:, None, None] * self.added_noise) * flat).sum(-1)
        return added.reshape(p.shape[:-1])

    def compliance(self, phi: Tensor, p: Tensor) -> Compliance:
        """At the Gauss points `(B, E, Q, n)`."""
        return Cholesky(momentum_curvature(self, phi, p))

    def feasible(self, z: Tensor) -> Tensor:
        """Whether all of a member's points `(B, ..., n)` lie where H has a meaning."""
        if not self.chart.positive:
            return torch.ones(len(z), dtype=torch.bool, device=z.device)
        return (self.chart.state(z) >= 0).flatten(1).all(1)


def posed(
    system: System,
    ends: Tensor,
    durations: Tensor | None,
    tolerance: float,
    chart: Chart | None = None,
    *,
    evened: bool = False,
    stops_short: bool = False,
) -> BoundaryProblem:
    """The problems with `ends (B, 2, n)`, in `chart` or else in the coordinates that suit them.

    `evened` adds noise to abundant species. With `stops_short`, the paths stop at saddles that hold every
    species, so logarithms suit them even if the end lacks some.
    """

    def charted(ends: Tensor) -> BoundaryProblem:
        own = chart or chart_for(system, ends)
        start, end = own.coordinates(ends).unbind(1)
        return BoundaryProblem(own, start, end, durations, evened)

    bvp, (start, end) = charted(ends), ends.unbind(1)
    # A polynomial on its way to zero dips below it. In logarithms none can, so the path stops just short.
    # An end that attracts needs no such care, since the flow leads there.
    dying = ((end == 0) & (start > 0)).any(-1) & (~bvp.end_attracts | stops_short)
    if not (system.positive and dying.any()):
        return bvp
    short = torch.lerp(end, start, 1e-4 * tolerance * dying.unsqueeze(-1).to(end))
    short = torch.where((end == 0) | ~bvp.end_attracts.unsqueeze(-1), short, end)
    lifted = charted(torch.stack([start, short], 1))
    lifted.shortfall, lifted.end_attracts = end - short, bvp.end_attracts
    lifted.end_offset = torch.where(bvp.end_attracts, bvp.end_offset, lifted.end_offset)
    return lifted


def _filled(spread: Tensor, fallback: Tensor) -> Tensor:
    """A covariance made invertible, with the variance of `fallback` where it has none."""
    variance = spread.diagonal(dim1=-2, dim2=-1)
    extra = torch.where(variance > 0, 1e-10 * variance, fallback.diagonal(dim1=-2, dim2=-1))
    return spread + torch.diag_embed(extra)


def _inverse(spread: Tensor) -> Tensor:
    factor, failures = torch.linalg.cholesky_ex(spread)
    diagonal = torch.diag_embed(spread.diagonal(dim1=-2, dim2=-1).abs().sqrt())
    return torch.cholesky_inverse(torch.where((failures > 0)[:, None, None], diagonal, factor))
