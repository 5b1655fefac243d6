"""From a candidate to what the user sees."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._solvers.curves import running_sum
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.landscape import Landscape
from torchmam._solvers.newton.mesh import Mesh
from torchmam._solvers.problem import Guess
from torchmam._solvers.result import Quadrature, Result

_SAMPLES = 8  # points of the reported path in each element


class Memory(NamedTuple):
    """A converged mesh, from which a neighbouring problem needs only a few steps."""

    mesh: Mesh
    action: float
    at_saddle: bool
    softening: float
    basis: Tensor | None  # of the chart that the mesh is in
    logs: Tensor | None


def as_guess(land: Landscape, candidate: Candidate) -> Guess:
    """The whole path in the model's variables, for a `land` of one member."""
    mesh, chart = candidate.mesh, land.chart
    time = mesh.even_times(_SAMPLES)
    z, p = mesh.path_at(time), mesh.interpolate(mesh.momenta, time)
    if candidate.crossing is not None:
        descent = candidate.crossing.descent.unsqueeze(0)
        p[:, -1] = 0
        z, p = torch.cat([z, descent], 1), torch.cat([p, torch.zeros_like(descent)], 1)
        time = torch.cat([time, time[:, -1:] + candidate.crossing.times], 1)
    path, momentum = chart.lift(z, p)
    return Guess((path.clamp_min(0) if chart.positive else path)[0], momentum[0] / chart.weight, time[0])


def as_result(land: Landscape, candidate: Candidate, saddle: tuple[Tensor, int] | None) -> Result:
    """For a `land` of one member, with `saddle` in its coordinates."""
    mesh, chart, guess = candidate.mesh, land.chart, as_guess(land, candidate)
    assert guess.momentum is not None
    assert guess.time is not None
    phi, p = chart.lift((mesh.basis.values @ mesh.coefficients).flatten(1, 2), mesh.momenta.flatten(1, 2))
    at_saddle = candidate.crossing is not None
    memory = Memory(mesh, candidate.action, at_saddle, candidate.softening, chart.basis, chart.logs)
    action = mesh.durations.new_tensor(max(candidate.action, 0.0))
    return Result(
        action=action,
        error_estimate=candidate.error,
        converged=candidate.converged,
        path=guess.path,
        momentum=guess.momentum,
        time=guess.time,
        cumulative_action=_spent(land, mesh, len(guess.path)) * action,
        saddle=None if saddle is None else chart.state(saddle[0].unsqueeze(0))[0],
        unstable_directions=None if saddle is None else saddle[1],
        duration=None if land.durations is None else land.durations.item(),
        residual=candidate.residual,
        max_hamiltonian=candidate.max_hamiltonian,
        solver="newton",
        _quadrature=Quadrature(phi[0], p[0] / chart.weight, mesh.weights.flatten()),
        _memory=memory if candidate.converged else None,
    )


def _spent(land: Landscape, mesh: Mesh, points: int) -> Tensor:
    """The part of the action spent up to each reported point."""
    basis, time = mesh.basis, mesh.even_times(_SAMPLES)
    velocity = basis.slopes @ mesh.coefficients / mesh.durations[..., None, None]
    with torch.no_grad():
        energy = land.chart.energy(basis.values @ mesh.coefficients, mesh.momenta)
    lagrangian = (mesh.momenta * velocity).sum(-1) - energy
    middle = mesh.interpolate(lagrangian.unsqueeze(-1), 0.5 * (time[:, 1:] + time[:, :-1])).squeeze(-1)
    spent = running_sum(middle.nan_to_num().clamp_min(0) * time.diff())[0]
    return torch.nn.functional.pad(spent / spent[-1].clamp_min(1e-300), (0, points - len(spent)), value=1.0)
