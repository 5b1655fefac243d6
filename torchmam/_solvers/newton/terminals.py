"""Free ends of a mesh, each with a cost in place of a fixed value.

Ends that must lie on a set are held there by an augmented Lagrangian. A plain multiplier cannot reach a level
where the rate function is not convex, and a plain penalty must grow until Newton's method crawls.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.neighbourhoods import Tail
from torchmam._solvers.newton.mesh import Mesh
from torchmam.models._event import Observable

SOFTNESS = 0.01  # of the way, that a penalty alone would let an end fall short
_WARY = 0.1  # of that, while the action is only guessed
_INSIDE = 1e-14  # of the level, so that rounding leaves an end in its set
_PHASE_STEPS = 30
_MOVED = 0.1  # of a period, by which one of them may move the phase
_UNSEEN = 10.0  # penalties: what a shortfall may cost beyond its first order


class Review(NamedTuple):
    correction: float  # to the action
    error: float


class Terminal(ABC):
    """At one end of one mesh, in its chart."""

    @abstractmethod
    def cost(self, z: Tensor) -> Tensor:
        """`(..., n) -> (...)`, for points that are all the same. It can be differentiated twice."""

    @abstractmethod
    def review(self, z: Tensor) -> Review:
        """Of a minimum that ends at `z (n,)`."""

    @abstractmethod
    def renewed(self, mesh: Mesh, action: float, target: float) -> tuple[Terminal, Mesh]:
        """For the next round, in which its error should fall below `target`. The mesh may grow."""

    def placed(self, z: Tensor) -> Tensor:
        """The end as it is reported."""
        return z

    def tail(self, z: Tensor, nearest: float) -> Tail | None:
        """The part of the path that the cost stands for, until it is as near as that share of the extent."""
        return None

    def expansion(self, z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The gradient at `z (..., n)`, and the product of the Hessian with as many vectors."""
        with torch.enable_grad():
            z = z.detach().clone().requires_grad_()
            (slope,) = torch.autograd.grad(self.cost(z).sum(), z, create_graph=True)

        def product(vectors: Tensor) -> Tensor:
            return torch.autograd.grad(slope, z, vectors, retain_graph=True, materialize_grads=True)[0]

        return slope.detach(), product


Terminals = tuple[Terminal | None, Terminal | None]


@dataclass(frozen=True)
class Level(Terminal):
    """The end is anywhere in the set `observable >= level`."""

    chart: Chart
    observable: Observable
    level: float
    compliance: float  # the shortfall that one unit of multiplier makes up
    multiplier: float = 0.0

    def cost(self, z: Tensor) -> Tensor:
        slack = self.multiplier * self.compliance
        return ((slack + self.shortfall(z)).clamp_min(0).square() - slack**2) / (2 * self.compliance)

    def suited(self, z: Tensor, base: Tensor, p: Tensor, action: float) -> Level:
        """For a path of about this action that ends at `z` with momentum `p`, and with no noise at `base`."""
        slope = self._slope(z)
        rise = min(abs(self.shortfall(base).item()), (slope @ (z - base)).abs().item() or math.inf)
        compliance = max(SOFTNESS * rise**2 / (2 * action), 1e-200) * (1 if p.any() else _WARY)
        multiplier = (p @ slope / (slope @ slope)).nan_to_num(0.0, 0.0, 0.0).clamp_min(0).item()
        return dataclasses.replace(self, compliance=compliance, multiplier=multiplier)

    def placed(self, z: Tensor) -> Tensor:
        for _ in range(3):
            slope, miss = self._slope(z), self.shortfall(z) + _INSIDE * abs(self.level)
            z = z + (
                slope * miss.clamp_min(0 if not self.multiplier else -math.inf) / (slope @ slope)
            ).nan_to_num(0.0, 0.0, 0.0)
        return z

    def _slope(self, z: Tensor) -> Tensor:
        with torch.enable_grad():
            z = z.detach().clone().requires_grad_()
            return -torch.autograd.grad(self.shortfall(z), z)[0]

    def learnt(self, mesh: Mesh) -> float:
        """The multiplier that a minimum on this mesh shows."""
        return max(0.0, self.multiplier + self.shortfall(mesh.nodes[0, -1]).item() / self.compliance)

    def shortfall(self, z: Tensor) -> Tensor:
        return self.level - self.observable(self.chart.state(z[None])[0])

    def review(self, z: Tensor) -> Review:
        miss = max(self.shortfall(z).item(), -self.multiplier * self.compliance)
        penalty = miss**2 / (2 * self.compliance)
        return Review(penalty, _UNSEEN * penalty)

    def renewed(self, mesh: Mesh, action: float, target: float) -> tuple[Level, Mesh]:
        multiplier = self.learnt(mesh)
        # A quadratic action would need 2 S / multiplier of the observable to build up.
        fitting = SOFTNESS * 2 * action / multiplier**2 if multiplier and action > 0 else self.compliance
        compliance = min(max(fitting, 1e-2 * self.compliance), 10 * self.compliance)
        if abs(multiplier - self.multiplier) > 0.2 * multiplier and self.multiplier:  # it is slow to settle
            compliance = min(compliance, 0.3 * self.compliance)
        return dataclasses.replace(self, multiplier=multiplier, compliance=compliance), mesh


@dataclass(frozen=True)
class OnCycle(Terminal):
    """At a fixed duration, the end is anywhere on a cycle."""

    chart: Chart
    cycle: Cycle
    side: int
    stiffness: Tensor  # (n, n), of the penalty
    multiplier: Tensor  # (n,)
    _last: list[Tensor] = field(default_factory=list)  # the phase and the turns found last

    def cost(self, z: Tensor) -> Tensor:
        point, tangent, bend = self._nearest(z.detach().reshape(-1, z.shape[-1])[0])
        force = self.multiplier + (z - point) @ self.stiffness
        # The phase is eliminated by one more Newton step, which gives the cost its second derivative.
        curvature = (tangent @ self.stiffness @ tangent) - (force @ bend).detach()
        return 0.5 * (
            vecdot(self.multiplier + force, z - point) - (force @ tangent).square() / curvature.abs()
        )

    def review(self, z: Tensor) -> Review:
        miss = z - self.placed(z)
        penalty = 0.5 * (miss @ self.stiffness @ miss).item()
        return Review(penalty, _UNSEEN * penalty)

    def renewed(self, mesh: Mesh, action: float, target: float) -> tuple[OnCycle, Mesh]:
        z = mesh.nodes[0, -self.side]
        change = (z - self.placed(z)) @ self.stiffness
        slow = change.norm() > 0.2 * (self.multiplier + change).norm()
        stiffness = self.stiffness * (4 if slow else 1)
        return dataclasses.replace(self, multiplier=self.multiplier + change, stiffness=stiffness), mesh

    def placed(self, z: Tensor) -> Tensor:
        point, tangent, bend = self._nearest(z)
        force = self.multiplier + (z - point) @ self.stiffness
        return point + tangent * (force @ tangent) / (tangent @ self.stiffness @ tangent - force @ bend).abs()

    def _nearest(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point of the cycle at which the cost is least, with its first two derivatives by the phase."""
        step, extent = 1e-4 * self.cycle.times.diff().median(), self.cycle.period * _MOVED
        phase, turns = self._last or self.cycle.nearest(self.chart.state(z[None])[0])
        for _ in range(_PHASE_STEPS):
            point = self.chart.coordinates(self.cycle.at(phase) + turns)
            tangent = self.chart.drift(point[None])[0]
            bend = (self.chart.drift((point + step * tangent)[None])[0] - tangent) / step
            force, firm = self.multiplier + (z - point) @ self.stiffness, tangent @ self.stiffness @ tangent
            change = force @ tangent / (firm - force @ bend).maximum(0.3 * firm)
            if change.abs() < 10 * step:
                break
            phase = phase + change.clamp(-extent, extent)
        self._last[:] = phase, turns
        return point, tangent, bend
