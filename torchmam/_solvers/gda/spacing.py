"""Keeping the points of a geometric path in their places as the path moves."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._numerics.curves import arclength, interpolate, running_sum
from torchmam._solvers.gda.descent import climb_mask, descent_start
from torchmam._solvers.gda.frame import Frame
from torchmam._solvers.gda.grading import graded_nodes

_ROUGH = 0.03  # the weight of a residual that cannot change the action
_LOOSE = 0.03  # the share of the way to its place that a point of a descent moves in one step


class Spacing:
    """Points at the fractions `nodes` of the arclength of `x`."""

    climbing: Tensor | None = None

    def __init__(self, nodes: Tensor) -> None:
        self._nodes = nodes

    def respace(self, state: Tensor, *, fully: bool = False) -> Tensor:
        return interpolate(state, arclength(state.chunk(2, -1)[0]).nan_to_num(0.0), self._nodes)

    def weigh(self, move: Tensor) -> Tensor:
        """A change of the state as convergence sees it."""
        return move


class DescentSpacing(Spacing):
    """The same for paths `x, y` that end in a free descent, if `allowed (B,)`.

    Attributes:
        climbing: `(B, M + 1, 1)`, one before the descent and zero on it.
    """

    climbing: Tensor

    def __init__(self, frame: Frame, x: Tensor, y: Tensor, drift: Tensor, allowed: Tensor) -> None:
        self._frame, self._allowed = frame, allowed
        self._mark(x, drift, None)
        super().__init__(graded_nodes(x, y, self.climbing, x.shape[1]))
        # A long descent absorbs every change of length, or its errors would shake the short climb.
        self._length = _distances(x)[:, -1:]
        top = arclength(x).gather(1, self._start.clamp_max(x.shape[1] - 1).unsqueeze(-1))
        top = torch.where(top < 0.6, top, 0.0)
        self._stretch = ((self._nodes - top) / (1 - top)).clamp_min(0)

    def respace(self, state: Tensor, *, fully: bool = False) -> Tensor:
        """Interpolation blunts a front, which shortens the path, which moves the points again.

        Over the many coarse cells of a descent that loop has a gain above one, so there the pull is weak.
        """
        known = _distances(state.chunk(2, -1)[0])
        wanted = torch.addcmul(self._nodes * self._length, self._stretch, known[:, -1:] - self._length)
        return interpolate(state, known, wanted if fully else torch.lerp(known, wanted, self._pull))

    def weigh(self, move: Tensor) -> Tensor:
        """A free descent need only be seen to arrive."""
        return move * self.climbing.clamp_min(_ROUGH)

    def watch(self, x: Tensor, drift: Tensor) -> Tensor:
        """Check that the descents are still free. Returns the members `(B,)` whose start had to move."""
        before = self._start
        self._mark(x, drift, before)
        return self._start != before

    def _mark(self, x: Tensor, drift: Tensor, before: Tensor | None) -> None:
        points = x.shape[1]
        self._start = torch.where(self._allowed, descent_start(self._frame, x, drift, before), points)
        self.climbing = climb_mask(self._start, x)
        past = torch.arange(points, dtype=x.dtype, device=x.device) - self._start.unsqueeze(-1)
        self._pull = (1 - past * (16 / points)).clamp(_LOOSE, 1)


def _distances(x: Tensor) -> Tensor:
    return running_sum(vector_norm(x.diff(dim=1), dim=-1)).nan_to_num(0.0)
