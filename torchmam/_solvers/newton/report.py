"""From a candidate to what the user sees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.curves import running_sum
from torchmam._dynamics.graph import FixedPoint
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh, concatenate
from torchmam._solvers.problem import Guess
from torchmam._solvers.result import Quadrature, Result

_SAMPLES = 8  # points of the reported path in each element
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


def as_guess(bvp: BoundaryProblem, candidate: Candidate) -> Guess:
    """The whole path in the model's variables, for a `bvp` of one member."""
    return _guesses(bvp, [candidate], candidate.mesh)[0]


def as_results(
    bvp: BoundaryProblem, group: Sequence[Candidate], saddles: Mapping[Candidate, FixedPoint]
) -> list[Result]:
    """For candidates with meshes of one shape, and a `bvp` with a row for each."""
    mesh, chart = concatenate([c.mesh for c in group]), bvp.chart
    z = mesh.basis.values @ mesh.coefficients
    phi, p = chart.lift(z.flatten(1, 2), mesh.momenta.flatten(1, 2))
    theta, weights = p / chart.weight, mesh.weights.flatten(1)
    actions = z.new_tensor([max(c.action, 0.0) for c in group])
    spent = spent_shares(mesh, chart.energy(z, mesh.momenta)) * actions.unsqueeze(-1)
    durations = [None] * len(group) if bvp.durations is None else bvp.durations.tolist()
    results = []
    for row, (c, guess) in enumerate(zip(group, _guesses(bvp, group, mesh), strict=True)):
        assert guess.momentum is not None
        assert guess.time is not None
        frame = (
            None if chart.origin is None else chart.origin[row, None],
            chart.basis,
            chart.dual,
            chart.logs,
        )
        memory = Memory(c.mesh, c.action, c.crossing and c.crossing.saddle.state, c.softening, *frame)
        results.append(
            Result(
                action=actions[row],
                error_estimate=c.error,
                converged=c.converged,
                path=guess.path,
                momentum=guess.momentum,
                time=guess.time,
                cumulative_action=pad(
                    spent[row], (0, len(guess.path) - spent.shape[1]), value=max(c.action, 0)
                ),
                saddle=saddles[c].state.clone() if c in saddles else None,
                unstable_directions=saddles[c].unstable if c in saddles and saddles[c].counted else None,
                duration=durations[row],
                residual=c.residual,
                max_hamiltonian=c.max_hamiltonian,
                solver="newton",
                message="converged"
                if c.converged
                else f"did not converge: {c.failure}"
                if c.failure
                else LOST,
                _quadrature=Quadrature(phi[row], theta[row], weights[row]),
                _memory=memory if c.converged else None,
            )
        )
    return results


def _guesses(bvp: BoundaryProblem, group: Sequence[Candidate], mesh: Mesh) -> list[Guess]:
    """Each path up to its saddle, then its free descent."""
    z, p, time = mesh.even_path(_SAMPLES), mesh.even_values(mesh.momenta, _SAMPLES), mesh.even_times(_SAMPLES)
    paths, p = bvp.chart.lift(z, p)
    paths, guesses = paths.clamp_min(0) if bvp.chart.positive else paths, []
    for candidate, path, theta, clock in zip(group, paths, p / bvp.chart.weight, time, strict=True):
        if candidate.crossing is not None:
            way = candidate.crossing.descent
            path, clock = torch.cat([path, way.path]), torch.cat([clock, clock[-1] + way.time])
            theta = pad(theta[:-1], (0, 0, 0, 1 + len(way.path)))
        guesses.append(Guess(path, theta, clock))
    return guesses


def spent_shares(mesh: Mesh, energy: Tensor) -> Tensor:
    """The part of the action spent up to each reported point."""
    velocity = mesh.basis.slopes @ mesh.coefficients / mesh.durations[..., None, None]
    lagrangian = (mesh.momenta * velocity).sum(-1) - energy
    middle = mesh.even_values(lagrangian.unsqueeze(-1), 2 * _SAMPLES)[:, 1::2, 0]
    spent = running_sum(middle.nan_to_num().clamp_min(0) * mesh.even_times(_SAMPLES).diff())
    return spent / spent[:, -1:].clamp_min(1e-300)
