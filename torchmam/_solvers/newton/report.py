"""From a candidate to what the user sees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchmam._dynamics.curves import running_sum
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.landscape import Landscape
from torchmam._solvers.newton.mesh import Mesh, concatenate
from torchmam._solvers.problem import Guess
from torchmam._solvers.result import Quadrature, Result

_SAMPLES = 8  # points of the reported path in each element
_LOST = "it was left once it could not be the lowest path"

Saddles = dict[Candidate, tuple[Tensor, int]]  # each nucleus in the chart, with its unstable directions


class Memory(NamedTuple):
    """A converged mesh, from which a neighbouring problem needs only a few steps."""

    mesh: Mesh
    action: float
    at_saddle: bool
    softening: float
    origin: Tensor | None  # this and the rest are the chart that the mesh is in
    basis: Tensor | None
    dual: Tensor | None
    logs: Tensor | None


def as_guess(land: Landscape, candidate: Candidate) -> Guess:
    """The whole path in the model's variables, for a `land` of one member."""
    return _guesses(land, [candidate], candidate.mesh)[0]


def as_results(land: Landscape, group: Sequence[Candidate], saddles: Saddles) -> list[Result]:
    """For candidates with meshes of one shape, and a `land` with a row for each."""
    mesh, chart = concatenate([c.mesh for c in group]), land.chart
    z = mesh.basis.values @ mesh.coefficients
    phi, p = chart.lift(z.flatten(1, 2), mesh.momenta.flatten(1, 2))
    theta, weights = p / chart.weight, mesh.weights.flatten(1)
    actions = z.new_tensor([max(c.action, 0.0) for c in group])
    spent = _spent(mesh, chart.energy(z, mesh.momenta)) * actions.unsqueeze(-1)
    nuclei = chart.state(torch.stack([saddles[c][0] if c in saddles else land.start[0] for c in group]))
    durations = [None] * len(group) if land.durations is None else land.durations.tolist()
    results = []
    for row, (c, guess) in enumerate(zip(group, _guesses(land, group, mesh), strict=True)):
        assert guess.momentum is not None
        assert guess.time is not None
        frame = (
            None if chart.origin is None else chart.origin[row, None],
            chart.basis,
            chart.dual,
            chart.logs,
        )
        memory = Memory(c.mesh, c.action, c.crossing is not None, c.softening, *frame)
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
                saddle=nuclei[row] if c in saddles else None,
                unstable_directions=saddles[c][1] if c in saddles else None,
                duration=durations[row],
                residual=c.residual,
                max_hamiltonian=c.max_hamiltonian,
                solver="newton",
                message="converged" if c.converged else f"did not converge: {c.failure or _LOST}",
                _quadrature=Quadrature(phi[row], theta[row], weights[row]),
                _memory=memory if c.converged else None,
            )
        )
    return results


def _guesses(land: Landscape, group: Sequence[Candidate], mesh: Mesh) -> list[Guess]:
    """Each path up to its saddle, then its free descent."""
    z, p, time = mesh.even_path(_SAMPLES), mesh.even_values(mesh.momenta, _SAMPLES), mesh.even_times(_SAMPLES)
    descents = [
        (c.crossing.descent, c.crossing.times) if c.crossing else (z[0, :0], time[0, :0]) for c in group
    ]
    lengths = [z.shape[1] + len(descent) for descent, _ in descents]
    trails, clocks = (pad_sequence(list(parts), batch_first=True) for parts in zip(*descents, strict=True))
    p[[c.crossing is not None for c in group], -1] = 0
    time = torch.cat([time, time[:, -1:] + clocks], 1)
    path, p = land.chart.lift(torch.cat([z, trails], 1), torch.cat([p, torch.zeros_like(trails)], 1))
    path, theta = path.clamp_min(0) if land.chart.positive else path, p / land.chart.weight
    return [
        Guess(*(part[row, :length] for part in (path, theta, time))) for row, length in enumerate(lengths)
    ]


def _spent(mesh: Mesh, energy: Tensor) -> Tensor:
    """The part of the action spent up to each reported point."""
    velocity = mesh.basis.slopes @ mesh.coefficients / mesh.durations[..., None, None]
    lagrangian = (mesh.momenta * velocity).sum(-1) - energy
    middle = mesh.even_values(lagrangian.unsqueeze(-1), 2 * _SAMPLES)[:, 1::2, 0]
    spent = running_sum(middle.nan_to_num().clamp_min(0) * mesh.even_times(_SAMPLES).diff())
    return spent / spent[:, -1:].clamp_min(1e-300)
