"""The stable manifold of a saddle, far from it along modes that are much slower than its unstable one.

A path may cross it there with its slow variables all but frozen, and the flow does the rest. Each point
takes its own Jacobian's unstable mode, as in Maas and Pope, Combust. Flame 88, 239 (1992).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.scales import Scales
from torchmam._numerics.stability import growing_mode

SLOW = 0.2  # of the unstable rate
_DOMINANT = 0.5  # of it, for any other mode that grows
_MOVE = 0.05  # spans, in one step
_LONGER = 1.5  # a step over the one before
_STEPS = 300
_ARRIVED = 3e-4  # spans
_ITERATIONS = 8
_SOLVED = 1e-3  # spans
_QUICKER = (4.0, 1.1)  # the ratios of two rates in a continuation: at first, and where it gives up


class Tangent(NamedTuple):
    """The linear theory at a state next to the manifold, with its growing mode turned into a decaying one."""

    state: Tensor
    growth: float
    way: Tensor  # the growing mode
    normal: Tensor  # its left eigenvector, with normal @ way = 1
    drift: Tensor
    jacobian: Tensor
    unit: Tensor  # of each variable

    @property
    def scaled(self) -> Tensor:
        """The Jacobian in those units."""
        return self.jacobian * self.unit / self.unit.unsqueeze(-1)

    def after(self, time: float) -> Tensor:
        """Where the flow takes its state."""
        matrix = torch.column_stack([self.scaled, self.drift / self.unit])
        return self.state + self.unit * torch.linalg.matrix_exp(time * pad(matrix, (0, 0, 0, 1)))[:-1, -1]


class Trail(NamedTuple):
    """A piece of the flow on the manifold."""

    tangents: list[Tangent]
    durations: list[float]  # from each to the next


def has_slow_modes(saddle: FixedPoint, share: float = SLOW) -> bool:
    growth = saddle.eigenvalues[0].real
    return saddle.unstable == 1 and saddle.isolated and bool(saddle.eigenvalues.abs().min() < share * growth)


class Separatrix:
    """Of the `saddle (n,)` of one member, in a `chart` without logarithms."""

    def __init__(self, chart: Chart, scales: Scales, saddle: Tensor) -> None:
        self.chart, self.scales, self.saddle = chart, scales, saddle

    def tangent(self, state: Tensor) -> Tangent | None:
        """There is none where no single real mode leads all that grow."""
        scales, x = self.scales, self.chart.state(state[None, None])
        if self.chart.positive and (x < 0).any():
            return None
        drift, jacobian = (part[0, 0] for part in drift_and_jacobian(self.chart, state[None, None]))
        if not (drift.isfinite().all() and jacobian.isfinite().all()):
            return None
        unit = self.chart.coordinates(scales.span if scales.floor is None else x + scales.floor)[0, 0]
        rates, way, normal = growing_mode(jacobian * unit / unit.unsqueeze(-1))
        if not (growth := rates[0].item()) > max(rates[1].item() / _DOMINANT, 0.0):
            return None
        way, normal = way * unit, normal / unit
        drift, jacobian = drift - 2 * way * (normal @ drift), jacobian - 2 * growth * way.outer(normal)
        return Tangent(state, growth, way, normal, drift, jacobian, unit)

    def distance(self, a: Tensor, b: Tensor) -> float:
        return self.scales.distance(*self.chart.state(torch.stack([a, b])[None]).chunk(2, 1)).item()

    def miss(self, state: Tensor) -> float:
        """How far it is from the manifold."""
        if (here := self.tangent(state)) is None:
            return math.inf
        return self.distance(state, state + here.way * (here.normal @ here.drift) / here.growth)

    def lag(self, start: Tensor, share: float) -> float:
        """How far `start` is from the saddle, in the modes slower than this `share` of the growing one."""
        if (top := self.tangent(self.saddle)) is None:
            return 0.0
        values, vectors = torch.linalg.eig(top.scaled)
        parts = torch.linalg.solve_ex(vectors, ((start - self.saddle) / top.unit).to(vectors))[0]
        slow = (vectors @ (parts * (values.abs() < share * top.growth))).real
        return slow.abs().max().nan_to_num(math.inf).item()

    def trail(self, state: Tensor, folds: float = math.inf) -> Trail | None:
        """Onto the manifold and along it, to the saddle or for so many e-folds of the growing mode."""
        if (here := self.tangent(state)) is None:
            return None
        found, step = Trail([here], []), 0.5 / here.growth
        for _ in range(_STEPS):
            if folds <= 0 or self.distance(here.state, self.saddle) < _ARRIVED:
                return found
            moved = here.after(step)
            if (move := self.distance(moved, here.state)) < _MOVE and (there := self.tangent(moved)):
                found.tangents.append(there)
                found.durations.append(step)
                here, folds = there, folds - step * here.growth
                step *= min(_LONGER, 0.8 * _MOVE / max(move, 1e-300))
            elif (step := step / 3) * here.growth < 1e-9:
                break
        return None

    def polygon(self, trail: Trail) -> tuple[Tensor, Tensor]:
        """A whole trail and then the saddle, in the model's variables, and the time of each side."""
        points = torch.stack([*(tangent.state for tangent in trail.tangents), self.saddle])
        last = trail.durations[-1] if trail.durations else 1 / trail.tangents[0].growth
        return self.chart.state(points[None])[0], points.new_tensor([*trail.durations, last])

    def frozen(self, start: Tensor) -> Tangent | None:
        """The point that shares the slow variables of `start`, or the nearest at which the manifold goes on.

        It is one implicit Euler step from there, too short for them. The steps begin endless, at the saddle.
        """
        if (here := self.tangent(self.saddle)) is None:
            return None
        rate, ratio = torch.linalg.eigvals(here.jacobian).abs().min().item() / _QUICKER[0] ** 2, _QUICKER[0]
        while rate < (last := SLOW * here.growth) and ratio > _QUICKER[1]:
            if there := self._implicit_step(start, here, min(ratio * rate, last)):
                here, rate, ratio = there, ratio * rate, min(ratio**2, _QUICKER[0])
            else:
                ratio = math.sqrt(ratio)
        return here

    def _implicit_step(self, start: Tensor, guess: Tangent, rate: float) -> Tangent | None:
        eye = torch.eye(len(start), dtype=start.dtype, device=start.device)
        for _ in range(_ITERATIONS):
            along = eye - guess.way.outer(guess.normal)
            miss = guess.drift - rate * along @ (guess.state - start)
            moved = guess.state + torch.linalg.solve_ex(rate * along - guess.jacobian, miss)[0]
            if (new := self.tangent(moved)) is None or self.distance(moved, guess.state) < _SOLVED:
                return new
            guess = new
        return None
