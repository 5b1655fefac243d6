"""The prefactor of one route: the flux of density times committor through a plane halfway up the climb.

The plane's delta function is written as a Gaussian spring. The flux is then a stationary expectation, which the
backward equation carries from the top to the start, where the density is Gaussian. So only one Riccati equation
is needed, it has no pole on a minimum, and no covariance is inverted. docs/rates.md has the formula.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.rates import riccati
from torchmam._analysis.rates.climb import Climb
from torchmam._analysis.rates.ends import blocks_at, vector_field
from torchmam._analysis.rates.instanton import Gauge, sharpen
from torchmam._analysis.rates.orbit import STAGES, Orbit
from torchmam._analysis.rates.symmetry import slide

_MOST_MESHES = 7
_MOST_NUMBERS = 2**29  # in the factors of Newton's method: 4 GB
_ITERATION = 0.01  # of the tolerance: where iterations stop, and so the least error that is claimed
_ROUGHNESS = 0.2  # the fourth root of the highest coefficient, in each element of the second mesh
_REFINING = (1.25, 4.0)  # the least and the most by which an element is divided
_LINEAR = 1e-6  # of the largest momentum: from here on the committor is an error function

CHANGE = "the path is not a strict minimum of the action, as at a change of mechanism"


class Prefactor(NamedTuple):
    """Of one route, and per site of each axis along which it slides."""

    log: float
    action: float
    error: float  # relative
    orbit: Orbit
    spread: Tensor  # see `Sharp`
    failure: str


class _Flux(NamedTuple):
    log: float
    action: float
    truncation: float  # the relative error from the finite tails
    roughness: Tensor  # (E,)


def prefactor(climb: Climb, axes: list[int], tolerance: float) -> Prefactor:
    """On ever finer meshes, until two agree. The path is free to slide along `axes` of the grid."""
    orbit, n = climb.orbit, len(climb.start.state)
    best = Prefactor(math.nan, climb.action, math.inf, orbit, torch.zeros_like(climb.top.hessian), "")
    for level in range(_MOST_MESHES):
        gauge = gauge_at(climb, orbit.nodes[orbit.middle], axes)
        sharp = sharpen(climb, orbit, gauge, _ITERATION * tolerance)
        flux = _flux(climb, sharp.orbit, gauge, axes, _ITERATION * tolerance) if sharp.converged else None
        if flux is None:  # a mesh that is too coarse can cause either failure
            failure = CHANGE if sharp.converged else "Hamilton's equations could not be solved near the path"
            best = best._replace(log=math.nan, error=math.inf, failure=failure)
            if level >= _MOST_MESHES // 2:
                break
            orbit = (sharp.orbit if sharp.converged else orbit).refined(torch.full_like(orbit.times[1:], 2.0))
        else:
            error = abs(flux.log - best.log) + flux.truncation + _ITERATION * tolerance
            failure = (
                "" if error <= tolerance else f"the prefactor still changed by {error:.1e} on the last mesh"
            )
            error = math.inf if math.isnan(error) else error
            best = Prefactor(flux.log, flux.action, error, sharp.orbit, sharp.spread, failure)
            if not failure:
                break
            orbit = sharp.orbit.refined((flux.roughness / _ROUGHNESS * 1.5**level).clamp(*_REFINING))
        if len(orbit.stages) * (2 * n * STAGES) ** 2 > _MOST_NUMBERS:
            return best._replace(failure=f"{best.failure}, and a finer one would not fit in memory")
    return best


def gauge_at(climb: Climb, z: Tensor, axes: list[int]) -> Gauge:
    """Springs along the momentum and its slopes in space. They excite no fast mode, and are as soft as `Y`."""
    phi, p = z.chunk(2)
    covectors = torch.stack([p, *(slide(climb, z, axis)[len(p) :] for axis in axes)])
    lengths = _squares(covectors, climb).sqrt().unsqueeze(-1)
    return Gauge(covectors * lengths[0] / (lengths * math.sqrt(climb.action)), phi)


def _flux(climb: Climb, orbit: Orbit, gauge: Gauge, axes: list[int], tolerance: float) -> _Flux | None:
    start, top, n = climb.start, climb.top, len(climb.start.state)
    blocks = blocks_at(climb.chart, orbit.stages)
    swept = riccati.sweep(orbit, blocks, top.hessian, gauge.stiffness, climb.action, tolerance)
    if swept is None:
        return None
    values, vectors = torch.linalg.eigh(start.covariance)
    root = vectors * values.clamp_min(0).sqrt()
    closing = 1 - torch.linalg.eigvalsh(root.mT @ swept.hessians[0] @ root)
    if not closing.min() > 0:
        return None
    field, p = vector_field(climb.chart, orbit.stages), orbit.stages[..., n:]
    energy = climb.chart.energy(orbit.stages[None, ..., :n], p[None])[0]
    action = (((p * field[..., :n]).sum(-1) - energy) * orbit.weights).sum()
    correction = climb.model._correction(*climb.lift(orbit.stages))
    roughness = torch.maximum(
        swept.roughness, climb.distance(orbit.rule.highest @ orbit.rises) ** (1 / STAGES)
    )
    if top.extinct:  # the last few die independently, so the committor is its exponential alone
        committor, left = swept.traces.sum(), climb.distance(orbit.nodes[-1], top.point)
    else:
        committor, left, rough = _from_saddle(climb, orbit, swept, field[..., n:])
        roughness = torch.maximum(roughness, rough)
    # The Jacobian from where the springs stand to the time and place of the transition.
    centre = orbit.nodes[orbit.middle]
    moves = torch.stack([vector_field(climb.chart, centre), *(slide(climb, centre, axis) for axis in axes)])[
        :, :n
    ]
    springs = torch.linalg.slogdet(gauge.covectors @ moves.mT / math.sqrt(2 * math.pi))[1]
    log = committor + springs + (correction * orbit.weights).sum() - 0.5 * closing.log().sum()
    left = left + climb.distance(orbit.nodes[0], torch.cat([start.state, 0 * start.state]))
    total, spent, truncation = torch.stack([log, action, left]).tolist()
    return _Flux(total, spent, truncation, roughness) if math.isfinite(total) else None


def _from_saddle(
    climb: Climb, orbit: Orbit, swept: riccati.Sweep, force: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The logarithm of the committor's amplitude, the momentum that was neglected, and each element's roughness.

    Where the momentum is small, `Y = -p p^T / v` and the amplitude is `1 / sqrt(2 pi v)`. The decay of `p` is
    integrated from its local rate, which long elements get right, though they get `p` itself only roughly.
    """
    n, rule = len(climb.start.state), orbit.rule
    squares, p = _squares(orbit.nodes[:, n:], climb), orbit.stages[..., n:]
    shares = (squares / squares.max()).sqrt()
    index = torch.arange(len(shares), device=shares.device)
    cut = int(torch.where((index > orbit.middle) & (shares < _LINEAR), index, index[-1]).min())
    decay = ((p @ climb.start.covariance) * force).sum(-1) / _squares(p, climb) * orbit.weights
    curvature = -(climb.start.covariance * swept.hessians[cut]).sum()
    amplitude = 0.5 * (curvature / (2 * math.pi * squares[orbit.middle])).log()
    log = amplitude + swept.traces[:cut].sum() - decay[orbit.middle : cut].sum()
    highest = _squares(rule.highest @ orbit.rises[..., n:], climb) / squares[:-1]
    error = highest.sqrt() * climb.distance(orbit.nodes[:-1], climb.top.point)
    rough = torch.where((index >= orbit.middle) & (index < cut), 1.0, 0.0)[:-1] * error.nan_to_num(0.0, 0.0)
    return log, shares[cut], rough ** (1 / STAGES)


def _squares(p: Tensor, climb: Climb) -> Tensor:
    """Of momenta `(..., n)`, in a metric that does not depend on the coordinates."""
    return ((p @ climb.start.covariance) * p).sum(-1).clamp_min(0)
