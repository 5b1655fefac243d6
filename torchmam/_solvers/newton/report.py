"""From a candidate to what the user sees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import FixedPoint, Vertex
from torchmam._dynamics.limit_cycle import as_limit_cycle
from torchmam._dynamics.neighbourhoods import LinearTail
from torchmam._numerics.curves import running_sum
from torchmam._problem.problem import Guess
from torchmam._problem.quadrature import Quadrature
from torchmam._problem.result import Result
from torchmam._problem.terminal import Hold
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh, concatenate

_SAMPLES = 8  # points of the reported path in each element
_THINNED = 2  # points of a tail, for each that is reported
_SHOWN = 2e-3  # of the extent: where a tail is no longer told from its fixed point or cycle
_SUMMED = 1e-6  # the same for derivatives, which are of first order in what is left out
LOST = "did not converge: it was left once it could not be the lowest path"


class Memory(NamedTuple):
    """A converged mesh, from which a neighbouring problem needs only a few steps."""

    mesh: Mesh
    action: float
    saddle: Tensor | None  # where the mesh stops, in the model's variables
    softening: float
    origin: Tensor | None  # this and the rest are the chart that the mesh is in
    basis: Tensor | None
    dual: Tensor | None
    logs: Tensor | None
    gaps: Tensor  # (2, n): from the start, and from the saddle or the end, to the ends of the mesh
    hold: Hold | None  # of an event


def as_guess(bvp: BoundaryProblem, candidate: Candidate) -> Guess:
    """The whole path in the model's variables, for a `bvp` of one member."""
    return _guesses(bvp, [candidate], candidate.mesh)[0]


def as_results(
    bvp: BoundaryProblem, group: Sequence[Candidate], saddles: Mapping[Candidate, Vertex]
) -> list[Result]:
    """For candidates with meshes of one shape, and a `bvp` with a row for each."""
    mesh, chart = concatenate([c.mesh for c in group]), bvp.chart
    z = mesh.basis.values @ mesh.coefficients
    phi, p = chart.lift(z.flatten(1, 2), mesh.momenta.flatten(1, 2))
    theta, weights = p / chart.weight, mesh.weights.flatten(1)
    actions = z.new_tensor([max(c.action, 0.0) for c in group])
    spent = spent_shares(mesh, chart.energy(z, mesh.momenta))
    durations = [None] * len(group) if bvp.durations is None else bvp.durations.tolist()
    results = []
    for row, (c, guess) in enumerate(zip(group, _guesses(bvp, group, mesh), strict=True)):
        assert guess.momentum is not None
        assert guess.time is not None
        origin = None if chart.origin is None else chart.origin[row, None]
        frame = origin, chart.basis, chart.dual, chart.logs
        tails = _tails(c)
        gaps = [0 * z[row, 0, 0] if tail is None else tail.offsets[0] for tail in tails]
        saddle = c.crossing.saddle.state if c.crossing else None
        hold = last.hold(c.mesh.nodes[0, -1]) if (last := c.terminals[1]) else None
        memory = Memory(c.mesh, c.action, saddle, c.softening, *frame, torch.stack(gaps), hold)
        barrier = saddles.get(c)
        point = barrier if isinstance(barrier, FixedPoint) else None
        rule = _with_tails(
            bvp.chart.select([row]), Quadrature(phi[row], theta[row], weights[row]), _tails(c, _SUMMED)
        )
        results.append(
            Result(
                action=actions[row],
                error_estimate=c.error,
                converged=c.converged,
                path=guess.path,
                momentum=guess.momentum,
                time=guess.time,
                cumulative_action=_cumulative(spent[row], max(c.action, 0.0), tails, len(guess.path)),
                saddle=point.state.clone() if point else None,
                barrier=as_limit_cycle(chart.system, barrier) if isinstance(barrier, Cycle) else None,
                unstable_directions=barrier.unstable if barrier and (not point or point.counted) else None,
                duration=durations[row],
                residual=c.residual,
                max_hamiltonian=c.max_hamiltonian,
                solver="newton",
                message="converged"
                if c.converged
                else f"did not converge: {c.failure}"
                if c.failure
                else LOST,
                _quadrature=rule,
                _multiplier=hold.multiplier if hold and c.converged else None,
                _memory=memory if c.converged and not (c.origin or isinstance(barrier, Cycle)) else None,
            )
        )
    return results


def _guesses(bvp: BoundaryProblem, group: Sequence[Candidate], mesh: Mesh) -> list[Guess]:
    """Each path up to its saddle, then its free descent."""
    z, p, time = mesh.even_path(_SAMPLES), mesh.even_values(mesh.momenta, _SAMPLES), mesh.even_times(_SAMPLES)
    guesses = []
    for row, (candidate, *parts) in enumerate(zip(group, z, p, time, strict=True)):
        for index, terminal in zip((0, -1), candidate.terminals, strict=True):
            if terminal is not None and candidate.converged:
                parts[0][index] = terminal.placed(parts[0][index].clone())
        for side, tail in enumerate(map(_thinned, _tails(candidate))):
            if tail is not None:
                ages = parts[2][-1] + tail.ages if side else -tail.ages
                outer = tail.centres + tail.offsets, tail.momenta, ages
                pairs = zip(parts, outer, strict=True)
                parts = [torch.cat([a, b[1:]] if side else [b[1:].flip(0), a]) for a, b in pairs]
        path, theta = (part[0] for part in bvp.chart.select([row]).lift(parts[0][None], parts[1][None]))
        path, theta = path.clamp_min(0) if bvp.chart.positive else path, theta / bvp.chart.weight
        clock = parts[2] - parts[2][0]
        if candidate.crossing is not None:
            top, (onward, ages, *_) = candidate.crossing
            if isinstance(top, Cycle):
                arc, wait, turns = top.arc(path[-1], onward[0])
                onward, ages = torch.cat([arc[:-1], onward + turns]), torch.cat([wait[:-1], wait[-1] + ages])
            path, clock = torch.cat([path, onward]), torch.cat([clock, clock[-1] + ages])
            theta = pad(theta[:-1], (0, 0, 0, 1 + len(onward)))
        guesses.append(Guess(path, theta, clock))
    return guesses


def _tails(candidate: Candidate, nearest: float = _SHOWN) -> list[LinearTail | None]:
    ends = candidate.mesh.nodes[0, [0, -1]]
    return [
        terminal.tail(z, nearest) if terminal else None
        for terminal, z in zip(candidate.terminals, ends, strict=True)
    ]


def _thinned(tail: LinearTail | None) -> LinearTail | None:
    return tail and tail.select(slice(None, None, _THINNED))


def _with_tails(chart: Chart, rule: Quadrature, tails: Sequence[LinearTail | None]) -> Quadrature:
    parts = [rule]
    for tail in filter(None, tails):
        phi, p = chart.lift((tail.centres + tail.offsets)[None], tail.momenta[None])
        steps = pad(tail.ages.diff(), (1, 1))
        parts.append(Quadrature(phi[0], p[0] / chart.weight, 0.5 * (steps[1:] + steps[:-1])))
    return Quadrature(*map(torch.cat, zip(*parts, strict=True))) if len(parts) > 1 else rule


def _cumulative(shares: Tensor, action: float, tails: Sequence[LinearTail | None], points: int) -> Tensor:
    before, after = (
        shares.new_zeros(1) if tail is None else tail.levels.cummin(0).values.clamp_max(0.5 * action)
        for tail in map(_thinned, tails)
    )
    inner = before[0] + shares * (action - before[0] - after[0])
    spent = torch.cat([before[1:].flip(0), inner, action - after[1:]])
    return pad(spent, (0, points - len(spent)), value=action)


def spent_shares(mesh: Mesh, energy: Tensor) -> Tensor:
    """The part of the action spent up to each reported point."""
    velocity = mesh.basis.slopes @ mesh.coefficients / mesh.durations[..., None, None]
    lagrangian = (mesh.momenta * velocity).sum(-1) - energy
    middle = mesh.even_values(lagrangian.unsqueeze(-1), 2 * _SAMPLES)[:, 1::2, 0]
    spent = running_sum(middle.nan_to_num().clamp_min(0) * mesh.even_times(_SAMPLES).diff())
    return spent / spent[:, -1:].clamp_min(1e-300)
