"""The prefactor of one route: the flux of density times committor through a plane halfway up the climb.

The plane's delta function is written as a Gaussian spring. The flux is then a stationary expectation, which
the backward equation carries from the top to the start, where the density is Gaussian. So only one Riccati
equation is needed, it has no pole on a minimum, and no covariance is inverted. docs/rates.md has the formula.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.laws.climb import Climb
from torchmam._analysis.laws.ends import blocks_at, vector_field
from torchmam._analysis.laws.instanton import Gauge, sharpen
from torchmam._analysis.laws.kinks import Kinks
from torchmam._analysis.laws.orbit import STAGES, Instanton
from torchmam._analysis.laws.symmetry import slide
from torchmam._numerics.dense import identity
from torchmam._numerics.lyapunov import doubled
from torchmam._numerics.riccati import Curvature
from torchmam._numerics.riccati_sweeps import Sweep, collocated_sweep

_MOST_MESHES = 8
_MOST_RESTARTS = 3
_ITERATION = 0.01  # of the tolerance: where iterations stop
_LEAST_ERROR = 0.1  # of the tolerance, since two meshes may agree by chance
_ROUGHNESS = 0.2  # the fourth root of the highest coefficient, in each element of the second mesh
_SHARPENING = 1.5  # of that aim, from each mesh to the next
_REFINING = (1.3, 4.0)  # the least and the most by which an element is divided
_LINEAR = 1e-6  # of the largest momentum: from here on the committor is an error function
_DECAY = 2.5  # e-folds of the momentum in an element, at that roughness, while the flow is still nonlinear
_NONLINEAR = 1e-3  # in units of the climb: the distance from the saddle down to which it is

_DOUBLINGS = 4  # of a step of the midpoint rule, across one element
_UNSOLVED = "Hamilton's equations could not be solved near the path"
_NO_MINIMUM = "the path is no strict minimum, as at a change of mechanism or under a continuous symmetry"


class Prefactor(NamedTuple):
    """Of one route, and per site of each axis along which it slides."""

    log: float
    action: float
    error: float  # relative
    orbit: Instanton
    spread: Tensor  # see `_spread`
    failure: str


class _Flux(NamedTuple):
    log: float
    action: float
    truncation: float  # the relative error from the finite tails, and from kinks between the nodes
    roughness: Tensor  # (E,)
    spread: Tensor


def prefactor(climb: Climb, axes: list[int], tolerance: float) -> Prefactor:
    """On ever finer meshes, until two agree. The path is free to slide along `axes` of the grid."""
    orbit, fine, restarts = climb.orbit, _ITERATION * tolerance, 0
    best = Prefactor(math.nan, climb.action, math.inf, orbit, climb.start.covariance.expand(2, -1, -1), "")
    for level in range(_MOST_MESHES):
        gauge = gauge_at(climb, orbit.nodes[orbit.middle], axes)
        sharp = sharpen(climb, orbit, gauge, fine)
        kinks = Kinks(climb.chart, (sharp or orbit).at, (sharp or orbit).times)
        flux = sharp and _across_kinks(climb, sharp, kinks, gauge, axes, fine)
        if sharp is None or flux is None:  # a mesh that is too coarse can cause either
            best = best._replace(
                log=math.nan, error=math.inf, failure=_UNSOLVED if sharp is None else _NO_MINIMUM
            )
            if (restarts := restarts + 1) > _MOST_RESTARTS:
                break
            orbit = climb.guess(2.0**restarts)
            continue
        error = math.inf if math.isnan(best.log) else abs(flux.log - best.log) + flux.truncation
        error += _LEAST_ERROR * tolerance
        failure = "" if error <= tolerance else f"the prefactor still changed by {error:.1e} on the last mesh"
        best = Prefactor(flux.log, flux.action, error, sharp, flux.spread, failure)
        if not failure:
            break
        orbit = sharp.refined((flux.roughness / _ROUGHNESS * _SHARPENING**level).clamp(*_REFINING))
        orbit = orbit.on(kinks.snapped(orbit.times)[0], orbit.middle) if kinks else orbit
    return best


def gauge_at(climb: Climb, z: Tensor, axes: list[int]) -> Gauge:
    """Springs along the momentum and its slopes in space, which excite no fast mode; as soft as `Y`."""
    phi, p = z.chunk(2)
    covectors = torch.stack([p, *(slide(climb, z, axis)[len(p) :] for axis in axes)])
    lengths = _squares(covectors, climb).sqrt().unsqueeze(-1)
    return Gauge(covectors * lengths[0] / (lengths * math.sqrt(climb.action)), phi)


def _across_kinks(
    climb: Climb, orbit: Instanton, kinks: Kinks, gauge: Gauge, axes: list[int], tolerance: float
) -> _Flux | None:
    """On a mesh with short elements at any kink."""
    if not kinks:
        return _flux(climb, orbit, kinks, gauge, axes, tolerance)
    times = kinks.among(orbit.times)
    split = orbit.on(times, int((times - orbit.times[orbit.middle]).abs().argmin()))
    if (flux := _flux(climb, split, kinks, gauge, axes, tolerance)) is None:
        return None
    places = torch.searchsorted(times, orbit.times).clamp_max(len(times) - 1)
    own = flux.roughness[places[:-1].clamp_max(len(times) - 2)]
    late = (kinks.snapped(orbit.times)[1] / orbit.nodes.chunk(2, -1)[1].abs().max()).item()
    return flux._replace(truncation=flux.truncation + late, roughness=own)


def _flux(
    climb: Climb, orbit: Instanton, kinks: Kinks, gauge: Gauge, axes: list[int], tolerance: float
) -> _Flux | None:
    start, top, n = climb.start, climb.top, len(climb.start.state)
    blocks = kinks.mended(orbit.times, blocks_at(climb.chart, orbit.stages))
    swept = collocated_sweep(
        orbit.times.diff(), blocks, top.hessian, orbit.middle, gauge.stiffness, climb.action, tolerance
    )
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
    roughness = swept.roughness.maximum(climb.distance(orbit.rule.highest[1:] @ orbit.rises) ** (1 / STAGES))
    if top.extinct:  # the last few die independently, so the committor is its exponential alone
        committor, left = swept.traces.sum(), climb.distance(orbit.nodes[-1], top.point)
    else:
        committor, left, rough = _from_saddle(climb, orbit, swept, field[..., n:])
        roughness = torch.maximum(roughness, rough)
    # The Jacobian from where the springs stand to the time and place of the transition.
    centre = orbit.nodes[orbit.middle]
    moves = torch.stack([vector_field(climb.chart, centre), *(slide(climb, centre, axis) for axis in axes)])
    springs = torch.linalg.slogdet(gauge.covectors @ moves[:, :n].mT / math.sqrt(2 * math.pi))[1]
    log = committor + springs + (correction * orbit.weights).sum() - 0.5 * closing.log().sum()
    left = left + climb.distance(orbit.nodes[0], start.point)
    total, spent, truncation = torch.stack([log, action, left]).tolist()
    spread = _spread(orbit, blocks, swept, start.covariance)
    return _Flux(total, spent, truncation, roughness, spread) if math.isfinite(total) else None


def _from_saddle(
    climb: Climb, orbit: Instanton, swept: Sweep, force: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The logarithm of the committor's amplitude, its error from the tail, and each element's roughness.

    Where the momentum is small, `Y = -p p^T / v` and the amplitude is `1 / sqrt(2 pi v)`. The decay of `p` is
    integrated from its local rate, which long elements get right, though they get `p` itself only roughly.
    """
    n = len(climb.start.state)
    squares, p = _squares(orbit.nodes[:, n:], climb), orbit.stages[..., n:]
    shares = (squares / squares.max()).sqrt()
    index = torch.arange(len(shares), device=shares.device)
    cut = int(torch.where((index > orbit.middle) & (shares < _LINEAR), index, index[-1]).min())
    decay = ((p @ climb.start.covariance) * force).sum(-1) / _squares(p, climb) * orbit.weights
    curvature = -(climb.start.covariance * swept.hessians[cut]).sum()
    amplitude = 0.5 * (curvature / (2 * math.pi * squares[orbit.middle])).log()
    log = amplitude + swept.traces[:cut].sum() - decay[orbit.middle : cut].sum()
    index, far = index[:-1], climb.distance(orbit.nodes[:-1], climb.top.point) > _NONLINEAR
    rough = decay.sum(-1).abs() * _ROUGHNESS / _DECAY
    rough = torch.where(far & (index >= orbit.middle) & (index < cut), rough, 0.0)
    return log, shares[cut] ** (1 - 2 * climb.top.second_growth), rough


def _squares(p: Tensor, climb: Climb) -> Tensor:
    """Of momenta `(..., n)`, in a metric that does not depend on the coordinates."""
    return ((p @ climb.start.covariance) * p).sum(-1).clamp_min(0)


def _spread(orbit: Instanton, blocks: Curvature, swept: Sweep, first: Tensor) -> Tensor:
    """`(2, n, n)`: roughly, the covariance of transition paths and of free ones, at the middle node.

    Both have the `first` one at the start. Conditioning on the transition adds `D Y` to the Jacobian.
    """
    half, eye = orbit.middle, identity(first)
    noise, jacobian = (torch.einsum("s,esij->eij", orbit.rule.weights, block[:half]) for block in blocks[:2])
    steps = orbit.times.diff()[:half, None, None] / 2**_DOUBLINGS
    jacobians = torch.stack([jacobian + noise @ swept.means[:half], jacobian])
    inverse = torch.linalg.inv_ex(eye - 0.5 * steps * jacobians)[0]
    flows, increments = doubled(2 * inverse - eye, steps * inverse @ noise @ inverse.mT, _DOUBLINGS)
    for flow, increment in zip(flows.unbind(1), increments.unbind(1), strict=True):
        first = flow @ first @ flow.mT + increment
    return first
