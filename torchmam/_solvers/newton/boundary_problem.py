"""The problem as Newton's method sees it: a system, and scales for it that do not depend on units."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.derivatives import linearise, momentum_curvature
from torchmam._dynamics.neighbourhoods import NearCycle, Neighbourhood
from torchmam._dynamics.scales import expected_moves
from torchmam._dynamics.system import System
from torchmam._numerics.curves import fractions
from torchmam._numerics.lyapunov import covariance, filled, inverse
from torchmam._numerics.riccati import gramian
from torchmam._numerics.roots import newton_step
from torchmam._numerics.stability import slow_rate, spectrum, unstable_count
from torchmam._problem.terminal import Terminals
from torchmam._solvers.newton.compliance import Cholesky, Compliance
from torchmam._solvers.newton.mesh import Mesh, lowered, norms
from torchmam.models._base import Expansion

NEAR = 0.02  # of `scale`: an end this close to a fixed point is left or reached slowly
GAUGE_PENALTY = 1e4
LOG_SCALE = 2.0  # e-folds that a concentration may be expected to move
_UNEVEN = 1e3  # times less variance than is typical, in the logarithm of a species
_EVENED = 20.0  # twice the typical variance, over the share of it that is added at first
_SHARED = 1e-2  # of the mean noise
_PUNCTUAL = 1e-3  # of the noise with which a clock that is one relaxation time off would cost a whole action
_MOMENTS = 17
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
        fixed_ends: `(B, 2, n)`, those fixed points, and `unstable (B, 2)` their growing modes.
        turning: `(B,)`, radians in each e-fold of a path's way out of its start.
        end_attracts: `(B,)`, whether the time is free and the flow ends at or near the end.
        start_offset, end_offset: `(B,)`, the action that separates each end from its fixed point.
        lacks_noise: `(B,)`, whether the noise leaves some direction alone.
        degenerate: the same, or whether it is evened out.
        softening: `(B,)`, how much noise is added in every direction, so that a Lagrangian exists.
        multipliers: `(B, E, Q, n)`, the momenta at which that noise has no effect, or `None` for zero.
        terminals: for each member, the costs of those ends of its mesh that are free.
        shortfall: what lies between `end` and the problem's end, in the model's variables.
        gauge_penalty: `(B,)`, on a node's motion along the path, which would change next to nothing.
    """

    matrix_free = False
    multipliers: Tensor | None = None
    limit: Tensor | None = None
    terminals: list[Terminals] | None = None

    def __init__(
        self,
        chart: Chart,
        start: Tensor,
        end: Tensor,
        durations: Tensor | None,
        evened: bool,
        origins: Sequence[Cycle | None] = (),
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
        # A trace of the noise from mid-way gives a scale to directions that have none at an end.
        loud = noise[:, :2] + 1e-6 * noise[:, 2:]
        if chart.basis is not None and len(chart.basis) < chart.system.variables:
            # The axes of a subspace have one unit, and noise may reach some only through nonlinear terms.
            each = loud.diagonal(dim1=-2, dim2=-1)
            loud = loud + torch.diag_embed(
                _SHARED * each.mean(-1, keepdim=True) * (each < _SHARED * each.mean(-1, keepdim=True))
            )
        spread = covariance(jacobian[:, :2], loud, eigenvalues)
        horizon = 1 / self.rate if durations is None else torch.minimum(1 / self.rate, durations)
        moves = torch.stack([end - start, drift[:, 0] * horizon.unsqueeze(-1)], 1)
        moves, decay = moves[:, :1] if self.geometric else moves, eigenvalues[:, 0].real.abs().amin(-1)
        turning = eigenvalues[:, 0].imag.abs() / -eigenvalues[:, 0].real
        self.turning = turning.amax(-1) * (eigenvalues[:, 0].real.amax(-1) < 0)
        self.neighbourhoods: dict[tuple[int, object, int], Neighbourhood] = {}  # by member, vertex and side
        for row, cycle in enumerate(origins):  # the Jacobian at one phase says little
            if cycle is not None and (near := NearCycle(chart.select([row]), 0, cycle)).usable:
                self.neighbourhoods[row, cycle, 0], spread[row, 0] = near, near.spread
                moves[row, 0] = moves[row, 0].abs().maximum(0.5 * near.extent * (cycle.shift == 0).all())
                self.rate[row] = max(2 * math.pi / cycle.period, min(near.decay, self.rate[row].item()))
                decay[row], self.turning[row] = min(near.decay, self.rate[row].item()), math.inf
        if chart.clocked:
            moves[:, 0, -1] = durations if durations is not None else math.pi / self.rate
            if durations is not None:
                day = start.unsqueeze(1).repeat(1, _MOMENTS, 1)
                day[..., -1] += durations.unsqueeze(-1) * fractions(_MOMENTS, start)
                pushes = chart.drift(day)[..., :-1].nan_to_num(0.0, 0.0, 0.0).abs().median(1).values
                moves[:, 1, :-1] = pushes * horizon.unsqueeze(-1)
                decay = eigenvalues[:, 0].real.abs().sort().values[:, 1]
        self._set_scales(spread[:, 0], moves)

        offset = newton_step(jacobian[:, :2], drift, self.rate.unsqueeze(-1).expand(-1, 2))
        residue = (jacobian[:, :2] @ offset.unsqueeze(-1)).squeeze(-1) + drift
        distance = (offset.abs() + residue.abs() / self.rate[:, None, None]) / self.scale.unsqueeze(1)
        self.slow_ends = distance.amax(-1) < NEAR
        self.end_attracts = self.slow_ends[:, 1] & (unstable_count(eigenvalues[:, 1]) == 0) & self.geometric
        self.fixed_ends, self.unstable = probes[:, :2] + offset, unstable_count(eigenvalues)
        attracts = eigenvalues[:, 0].real.amax(-1) < 0
        self.start_attracts = self.slow_ends[:, 0] & attracts & self.geometric
        self.turning = (
            torch.where(self.start_attracts | self.turning.isinf(), self.turning, 0.0) * self.geometric
        )
        self.turning = self.turning.nan_to_num(0.0, math.inf)
        precision = inverse(filled(spread.flatten(0, 1), self.spread.repeat_interleave(2, 0)))
        gaps = 0.5 * norms(offset.flatten(0, 1).unsqueeze(1), precision) ** 2
        self.start_offset, self.end_offset = gaps.reshape(-1, 2).unbind(1)

        self.added_noise = self.spread * torch.maximum(decay, 1e-2 * self.rate)[:, None, None]
        floor = _DEGENERATE * self.added_noise.unsqueeze(1)
        self.degenerate = (torch.linalg.cholesky_ex(noise - floor)[1] > 0).all(1)
        if durations is not None and (brief := self.degenerate & (durations * decay < 1)).any():
            # In a short time, noise reaches the last of a chain of variables far less than in a long one.
            built = filled(
                gramian(jacobian[:, 0], loud[:, 0] - 1e-6 * noise[:, 2], durations.minimum(3 / self.rate)),
                self.spread,
            )
            usable = (brief & built.isfinite().all(-1).all(-1))[:, None, None]
            self.added_noise = torch.where(usable, built / durations[:, None, None], self.added_noise)
        if chart.clocked:
            self.added_noise[:, -1, -1] = _PUNCTUAL * horizon.minimum(1 / self.rate) / self.reach
        self.lacks_noise = self.degenerate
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
        self.spread = filled(spread, torch.diag_embed((self.scale / deviations) ** 2))
        self.metric = self.precision = inverse(self.spread)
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
        chosen.terminals = self.terminals and [self.terminals[member] for member in members]
        return chosen

    def softened(self, amounts: Sequence[float], loose: Sequence[bool]) -> BoundaryProblem:
        """The same, with `amounts` of noise added, and with the nodes of `loose` members free to slide."""
        twin = copy.copy(self)
        twin.softening = self.start.new_tensor(amounts) if any(amounts) else None
        if twin.softening is not None:
            # Directions that the linear theory never reaches get some too, which fades sooner.
            share = twin.softening[:, None, None]
            each = self.added_noise.diagonal(dim1=-2, dim2=-1).diag_embed() if not self.matrix_free else 0.0
            twin.added_noise = share * (self.added_noise + share * each)
        if any(loose):
            twin.gauge_penalty = self.start.new_tensor([1.0 if free else GAUGE_PENALTY for free in loose])
        return twin

    def energy(self, phi: Tensor, p: Tensor) -> Tensor:
        energy = self.chart.energy(phi, p)
        return energy if self.softening is None else energy + self.added_energy(p)

    def expansion(self, phi: Tensor, p: Tensor, blocks: int) -> Expansion | None:
        found = self.chart.expansion(phi, p, blocks)
        if found is None or self.softening is None:
            return found
        added = self.added_noise
        return found._replace(by_p=found.by_p + p @ added, pp=found.pp.add_(added.unsqueeze(1)))

    def added_energy(self, p: Tensor) -> Tensor:
        """What the softening adds to H."""
        if self.softening is None:
            return p.new_zeros(p.shape[:-1])
        flat = p.flatten(1, -2) if p.ndim > 2 else p.unsqueeze(1)
        added = (lowered(flat, 0.5 * self.added_noise) * flat).sum(-1)
        return added.reshape(p.shape[:-1])

    def on_mesh(self, phi: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`gradients` at the Gauss points `(B, E, Q, n)`, where the multipliers are."""
        energy, by_phi, by_p = self.gradients(phi, p)
        if self.multipliers is None or self.softening is None:
            return energy, by_phi, by_p
        push = lowered(self.multipliers.flatten(1, 2), self.added_noise).view_as(p)
        return energy - torch.linalg.vecdot(push, p - 0.5 * self.multipliers), by_phi, by_p - push

    def with_multipliers(self, multipliers: Tensor, mesh: Mesh) -> None:
        """An element that waited where the drift is `M m` would gain `m . M m / 2` in each unit of time, for
        ever. So past a `limit`, a free duration `h` costs that `lure` times `(h - limit)^2 / h`.
        """
        self.multipliers = multipliers
        if self.geometric:
            self.limit, self.lure = (
                mesh.durations,
                self.added_energy(multipliers) @ mesh.basis.weights,
            )

    def duration_cost(self, durations: Tensor) -> Tensor | float:
        """`(B, E)`."""
        if self.limit is None:
            return 0.0
        return self.lure * (durations - self.limit).clamp_min(0).square() / durations

    def terminal_cost(self, mesh: Mesh) -> Tensor | float:
        if self.terminals is None:
            return 0.0
        ends, zero = mesh.nodes[:, [0, -1]], self.rate.new_zeros(())
        costs = [
            sum((terminal.cost(z) for terminal, z in zip(pair, own, strict=True) if terminal), zero)
            for pair, own in zip(self.terminals, ends, strict=True)
        ]
        return torch.stack(costs)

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
    origins: Sequence[Cycle | None] = (),
) -> BoundaryProblem:
    """The problems with `ends (B, 2, n)`, in `chart` or else in the coordinates that suit them.

    `evened` adds noise to abundant species. With `stops_short`, the paths stop at saddles that hold every
    species, so logarithms suit them even if the end lacks some. `origins` are the cycles that they start on.
    """

    def charted(ends: Tensor) -> BoundaryProblem:
        own = chart or chart_for(system, ends)
        start, end = own.coordinates(ends).unbind(1)
        return BoundaryProblem(own, start, end, durations, evened, origins)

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
