"""The Gaussian fluctuations around the path to an event, which give the prefactor of its probability.

With `dQ/dt = D + A Q + Q A^T + Q H_xx Q`, multiplier `m`, and the observable's gradient `f` and Hessian `F`,

    prefactor = exp(∫ (tr(H_xx Q) / 2 + H_1) dt) / (m sqrt(2 pi det(1 - m Q F) f . Q (1 - m F Q)^-1 f))

as in Schorlepp, Grafke and Grauer, J. Phys. A 54, 235003 (2021). `Q` may pass through poles on the way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchmam._analysis.laws.ends import NoLawError, blocks_at
from torchmam._analysis.laws.kinks import Kinks
from torchmam._analysis.laws.validity import FLAT_LEVEL
from torchmam._dynamics.chart import chart_for
from torchmam._dynamics.derivatives import stationary_covariance
from torchmam._dynamics.neighbourhoods import NearPoint
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._memory import pass_size
from torchmam._numerics.autodiff import pullback
from torchmam._numerics.curves import arclength, fractions
from torchmam._numerics.piecewise import equidistributed
from torchmam._numerics.riccati import Curvature, Propagator, propagators
from torchmam._problem.result import Result
from torchmam.models._base import Model
from torchmam.models._event import Observable
from torchmam.models._working import with_time

FEWEST_STEPS = 24  # which finer ones divide evenly
_FOLDS = 12.0  # of the distance from a stable state, that are added before a path that begins there
_BATCH = 32  # passes' worth of matrices, that are held at once


class Gaussian(NamedTuple):
    log: float  # of the prefactor
    definite: bool  # the path is a strict minimum
    reach: float  # `S'² / |S''|` against the level: the action over which its slope changes by itself


class Fluctuations:
    """Along one result, in coordinates that leave out conserved totals."""

    def __init__(self, model: Model, observable: Observable, result: Result) -> None:
        self._model, self._observable = model, observable
        path = with_time(model, result.path, result.time).detach()
        system = System([model._with_clock()], path[0])
        self.chart = chart = chart_for(system, path[None], logs=False)
        z, p = chart.lower(path, with_time(model, result.momentum, 0.0) * system.weight)
        time, unit = result.time, z.amax(0) if chart.positive else Scales(chart, z[None]).span[0, 0]
        self.unit = unit.clamp_min(1e-12 * unit.max() if system.grid is None else unit.max())
        self.first = z.new_zeros(len(z[0]), len(z[0]))
        if result.duration is None:
            self.first = stationary_covariance(chart, z[:1])[0]
            # The last stretch to a fixed point has only a stand-in, and here it counts to first order.
            near = NearPoint(chart, 0, z[0], self.unit.square())
            tail = near.tail(near.anchor(z[1]), z[1], _FOLDS).select(slice(None, None, 4))
            z, p = (
                torch.cat([part.flip(0), own[2:]])
                for part, own in ((tail.centres + tail.offsets, z), (tail.momenta, p))
            )
            time = torch.cat([time[1] - tail.ages.flip(0), time[2:]])
        rising = time.diff(prepend=time[:1] - 1) > 0
        self.time, both = time[rising], torch.cat([z, p], -1)[rising]
        self._spline = CubicSpline(self.time.cpu().numpy(), both.cpu().numpy())
        self.slope, self.bend = _derivatives(lambda x: observable(chart.state(x[None])[0]), z[-1])
        self.speed = (self.slope @ chart.velocity(z[-1:], p[-1:])[1][0]).item()
        self.multiplier = result._multiplier or (p[-1] @ self.slope / self.slope.square().sum()).item()
        if not self.multiplier > 0:
            raise NoLawError(f"the law does not hold, since {FLAT_LEVEL}")
        # The path's own points crowd into a sharp bend, and there it would not stand out.
        length = arclength(both.chunk(2, -1)[0] / self.unit) + 1e-3 * fractions(len(both), both)
        self.kinks = Kinks(chart, self._at, equidistributed(self.time, length, FEWEST_STEPS))
        self._nodes = equidistributed(self.time, fractions(len(self.time), self.time), FEWEST_STEPS)

    def _at(self, times: Tensor) -> Tensor:
        return times.new_tensor(self._spline(times.cpu().numpy()))

    def sharpened(self, result: Result) -> Fluctuations:
        """Along a better path. At a duration it keeps the steps, whose error a difference then lacks."""
        other = Fluctuations(self._model, self._observable, result)
        other._nodes = other._nodes if result.duration is None else self._nodes
        return other

    def gaussian(self, steps: int) -> Gaussian:
        """Of the fluctuations around the path.

        It is by the midpoint rule, whose error is even in the step. The steps follow the path's points.
        """
        nodes = equidistributed(self._nodes, fractions(FEWEST_STEPS + 1, self.time), steps)
        nodes = self.kinks.among(nodes)
        middles = self._at(0.5 * (nodes[1:] + nodes[:-1]))
        durations, unit = nodes.diff(), self.unit
        square, size = unit * unit.unsqueeze(-1), max(1, _BATCH * pass_size(unit) // (16 * len(unit) ** 2))
        whole = _stretch(self.first / square, 0 * square)
        for first in range(0, len(middles), size):
            lasting = durations[first : first + size]
            blocks = blocks_at(self.chart, middles[first : first + size, None])
            noise, jacobian, second = (
                b[:, 0] for b in self.kinks.mended(nodes[first : first + size + 1], blocks)
            )
            blocks = Curvature(noise / square, jacobian * unit / unit.unsqueeze(-1), second * square)
            whole = whole.then(propagators(blocks, lasting).chained())
        whole = whole.then(_stretch(0 * square, self.multiplier * self.bend * square))
        variance = (self.slope * unit) @ whole.covariance @ (self.slope * unit)
        phi, momentum = self.chart.lift(*middles[None].chunk(2, -1))
        first_order = self.chart.model._correction(phi[0], momentum[0] / self.chart.weight) @ durations
        log = 0.5 * whole.growth + first_order - 0.5 * (2 * math.pi * variance.abs()).log()
        reach = self.multiplier**2 * variance.abs().item()
        return Gaussian(log.item() - math.log(self.multiplier), bool(whole.sign * variance > 0), reach)


def _stretch(covariance: Tensor, hessian: Tensor) -> Propagator:
    """One that takes no time."""
    eye = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    return Propagator(eye, covariance, hessian, covariance.new_zeros(()), covariance.new_ones(()))


def _derivatives(function: Observable, z: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        copies = z.repeat(len(z), 1).requires_grad_()
        (slopes,) = torch.autograd.grad(function(copies).sum(), copies, create_graph=True)
        return slopes[0].detach(), pullback(slopes.trace(), (copies,))[0]
