"""The test for a minimum. A symmetric path has a symmetric gradient, so its steps never try another shape."""

from __future__ import annotations

import torch

from torchmam._numerics.seeded import seeded_normal
from torchmam._solvers.newton.krylov.hessian import Conjugate, KrylovQuadratic
from torchmam._solvers.newton.krylov.problem import LargeProblem
from torchmam._solvers.newton.legendre import Iterate, settle
from torchmam._solvers.newton.mesh import norms
from torchmam._solvers.newton.minimise import path_metric

_ITERATIONS = 16
_DAMPING = 1e-3  # so that a translation, which is neutral, does not pass for a way down
_LENGTHS = (0.2, 0.06, 0.02, 0.006)  # of a step down, in units of the path's extent


def off_the_ridge(bvp: LargeProblem, point: Iterate, worthwhile: float) -> Iterate | None:
    """A path lower by `worthwhile` than a stationary one, along a direction of negative curvature."""
    mesh = point.mesh
    model = KrylovQuadratic(bvp, point, path_metric(bvp, mesh))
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
