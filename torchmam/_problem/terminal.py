"""Free ends of a mesh, each with a cost in place of a fixed value.

Ends that must lie on a set are held there by an augmented Lagrangian. A plain multiplier cannot reach a level
where the rate function is not convex, and a plain penalty must grow until Newton's method crawls.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.neighbourhoods import LinearTail

SOFTNESS = 0.01  # of the way, that a penalty alone would let an end fall short
_UNSEEN = 10.0  # penalties: what a shortfall may cost beyond its first order


class Review(NamedTuple):
    correction: float  # to the action
    error: float

    @classmethod
    def of_penalty(cls, penalty: float) -> Review:
        return cls(penalty, _UNSEEN * penalty)


class Arrival(NamedTuple):
    """One end of a first path, in its chart."""

    chart: Chart
    side: int  # 0 at the start, and 1 at the end
    z: Tensor  # (n,)
    p: Tensor  # (n,), or zeros if the path has no momentum yet
    action: float  # of the path, or 0 if that is not known
    stiffness: Tensor | None  # (n, n), of a penalty that suits a path of fixed duration


class Hold(NamedTuple):
    """How firmly an end is held to a level."""

    compliance: float  # the shortfall that one unit of multiplier makes up
    multiplier: float  # the slope of the action against the level


class Terminal(ABC):
    """At one end of one mesh, in its chart."""

    @abstractmethod
    def cost(self, z: Tensor) -> Tensor:
        """`(..., n) -> (...)`, for points that are all the same. It can be differentiated twice."""

    @abstractmethod
    def review(self, z: Tensor) -> Review:
        """Of a minimum that ends at `z (n,)`."""

    def updated(self, z: Tensor, action: float) -> Terminal:
        """With the multiplier and the penalty that a minimum which ends at `z` calls for."""
        return self

    def hold(self, z: Tensor) -> Hold | None:
        """What a neighbouring problem can start from."""
        return None

    def holding(self, hold: Hold) -> Terminal:
        return self

    def placed(self, z: Tensor) -> Tensor:
        """The end as it is reported."""
        return z

    def tail(self, z: Tensor, nearest: float) -> LinearTail | None:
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
