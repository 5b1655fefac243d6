"""The error of a minimised path."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torchmam._solvers.newton import spirals
from torchmam._solvers.newton.adapt import element_errors
from torchmam._solvers.newton.basis import SMALL, basis_for
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.legendre import settle
from torchmam._solvers.newton.mesh import concatenate
from torchmam._solvers.newton.minimise import Outcome
from torchmam._solvers.newton.run import Run


def estimate_error(run: Run, candidate: Candidate, outcome: Outcome) -> None:
    """Set the error of a candidate that has just been minimised, and that of each element."""
    assert outcome.degree_gains is not None
    errors = element_errors(outcome.degree_gains, outcome.point.pieces[0], run.slow_ends_of(candidate))
    if candidate.softening:
        _remove_softening(run, candidate)
        errors = [2 * error for error in errors]
        shortcuts = spirals.shortcuts(run.land.select([candidate.owner]), candidate.mesh)
        for slow, index, excess in zip(run.slow_ends_of(candidate), (0, -1), shortcuts, strict=True):
            errors[index] += slow * excess
    candidate.element_errors, candidate.pieces = errors, outcome.point.pieces
    candidate.error = sum(errors) + candidate.softening_error + abs(outcome.gain)
    if candidate.crossing is not None:
        candidate.error += run.land.end_offset[candidate.owner].item()
    if run.land.shortfall is not None:
        land, mesh = run.land.select([candidate.owner]), candidate.mesh
        _, momentum = land.chart.lift(
            mesh.basis.values[-1] @ mesh.coefficients[:, -1], mesh.momenta[:, -1, -1]
        )
        candidate.error += (momentum * run.land.shortfall[candidate.owner]).sum().abs().item()


def _remove_softening(run: Run, candidate: Candidate) -> None:
    """Added noise lowers the action by a known first-order amount; the second order is the error."""
    mesh, softening = candidate.mesh, candidate.softening
    first_order = (run.landscape([candidate]).added_energy(mesh.momenta) * mesh.weights).sum().item()
    candidate.action += first_order
    error = 4 * first_order**2 / max(candidate.action, 1e-300)
    if candidate.softening_slope is None or candidate.softening_slope[0] > softening:
        if candidate.softening_slope is not None:
            before, slope = candidate.softening_slope
            error = max(error, abs(first_order / softening - slope) / (before - softening) * softening**2)
        candidate.softening_error = error
    candidate.softening_slope = (softening, first_order / softening)


def check_quadrature(run: Run, group: Sequence[Candidate]) -> None:
    """A minimiser can hide a narrow barrier between Gauss points, so measure the action on other points."""
    for elements in {c.mesh.elements for c in group}:
        alike = [c for c in group if c.mesh.elements == elements]
        land, mesh = run.landscape(alike), concatenate([c.mesh for c in alike])
        points = basis_for(mesh.degree, 32 if run.variables <= SMALL else 10, mesh.durations).points
        other = mesh._replace(momenta=mesh.interpolate(mesh.momenta, mesh.times_at(points)))
        accuracy = mesh.durations.new_tensor([0.01 * run.target(c) for c in alike])
        first, second = (
            torch.cat([c.pieces for c in alike if c.pieces is not None]),
            settle(land, other, accuracy).pieces,
        )
        changes = torch.where(second.isfinite(), second - first, first).abs()
        for candidate, change in zip(alike, changes.tolist(), strict=True):
            candidate.element_errors = [a + b for a, b in zip(candidate.element_errors, change, strict=True)]
            candidate.error += sum(change)
