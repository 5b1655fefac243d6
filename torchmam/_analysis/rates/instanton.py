"""Newton's method on Hamilton's equations, from a path that is nearly right.

A minimiser leaves an error in the path of the square root of that in the action, and far more in the tails,
which cost nothing. The prefactor has the error of the path. Hamilton's equations need no inverse of the noise,
so degenerate noise and extinction are no special cases.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.rates.climb import Climb
from torchmam._analysis.rates.ends import blocks_at, hamiltonian_matrix, vector_field
from torchmam._analysis.rates.orbit import STAGES, Orbit

_MOST_STEPS = 40
_TRUST_RADIUS = 0.3  # in units of the climb
_CONTRACTION = 0.2  # an old Jacobian is kept while each step is at most this share of the last


class Gauge(NamedTuple):
    """Springs at the middle node, with the energy `|covectors @ (phi - anchor)|^2 / 2`.

    They hold the path against moves that cost no action: a shift in time, and any slide in space.
    """

    covectors: Tensor  # (k, n)
    anchor: Tensor  # (n,)

    @property
    def stiffness(self) -> Tensor:
        return self.covectors.mT @ self.covectors


class Sharp(NamedTuple):
    orbit: Orbit
    converged: bool
    spread: Tensor  # (n, n): the covariance of transition paths at the middle node, per unit of noise


def sharpen(climb: Climb, orbit: Orbit, gauge: Gauge, tolerance: float) -> Sharp:
    """The solution of the collocation equations near `orbit`, to within `tolerance` in units of the climb."""
    jacobian, last, converged = _Jacobian(climb, orbit, gauge), math.inf, False
    for _ in range(_MOST_STEPS):
        nodes, stages = jacobian.step(orbit)
        size = climb.distance(stages).max().item()
        if last < math.inf and not size < _CONTRACTION * last and not size < tolerance:
            del jacobian  # two would not fit where one barely does
            jacobian = _Jacobian(climb, orbit, gauge)
            nodes, stages = jacobian.step(orbit)
            size = climb.distance(stages).max().item()
        if not math.isfinite(size):
            break
        share = _TRUST_RADIUS / max(size, _TRUST_RADIUS)
        orbit = orbit._replace(nodes=orbit.nodes + share * nodes, stages=orbit.stages + share * stages)
        last, converged = size, size < tolerance
        if converged:
            break
    return Sharp(orbit, converged, jacobian.spread())


class _Jacobian:
    """Each element's stages are eliminated, and the nodes are swept from the top with `dp = Y dphi + s`."""

    def __init__(self, climb: Climb, orbit: Orbit, gauge: Gauge) -> None:
        self.climb, self.gauge, self.middle = climb, gauge, orbit.middle
        rule, width = orbit.rule, orbit.nodes.shape[-1]
        self.n = n = width // 2
        eye = torch.eye(width, dtype=orbit.nodes.dtype, device=orbit.nodes.device)
        self.slopes = rule.slopes / orbit.times.diff()[:, None, None]
        matrix = eye.new_zeros(len(self.slopes), STAGES, width, STAGES, width)
        matrix.diagonal(dim1=2, dim2=4).add_(self.slopes.unsqueeze(-1))
        local = hamiltonian_matrix(blocks_at(climb.chart, orbit.stages))
        matrix.diagonal(dim1=1, dim2=3).sub_(local.movedim(1, -1))
        self.factor = torch.linalg.lu_factor_ex(matrix.view(len(matrix), STAGES * width, -1))[:2]
        del matrix, local
        self.response = self._solve(
            self.slopes.sum(-1)[..., None, None] * eye
        )  # of the stages, to the left node
        transfer = (1 - rule.onward.sum()) * eye + torch.einsum("s,esij->eij", rule.onward, self.response)
        self.noise = transfer[:, :n, n:]
        hessians, gains = [climb.top.hessian], []
        for index in reversed(range(len(transfer))):
            rows = self._before(hessians[-1], index + 1) @ transfer[index, :n] - transfer[index, n:]
            gains.append(torch.linalg.inv_ex(-rows[:, n:])[0])
            hessians.append(gains[-1] @ rows[:, :n])
        self.hessians, self.gains = torch.stack(hessians[::-1]), torch.stack(gains[::-1])
        self.closing = torch.linalg.inv_ex(eye[:n, :n] - climb.start.covariance @ hessians[-1])[0]

    def step(self, orbit: Orbit) -> tuple[Tensor, Tensor]:
        """The change of the nodes and of the stages. A node holds the momentum after any spring."""
        n, start, top, nodes = self.n, self.climb.start, self.climb.top, orbit.nodes
        defect = vector_field(self.climb.chart, orbit.stages) - self.slopes @ orbit.rises
        inner = self._solve(defect.unsqueeze(-1)).squeeze(-1)
        jumps = orbit.rule.onward @ (orbit.rises + inner) - nodes.diff(dim=0)
        pull = self.gauge.stiffness @ (
            nodes[self.middle, :n] - self.gauge.anchor + jumps[self.middle - 1, :n]
        )
        sources = (self.hessians[1:] @ jumps[:, :n, None]).squeeze(-1) - jumps[:, n:]
        sources[self.middle - 1] -= pull
        miss = nodes[-1] - top.point
        shifts = [top.hessian @ miss[:n] - miss[n:]]
        for gain, source in zip(self.gains.flip(0), sources.flip(0), strict=True):
            shifts.append(gain @ (shifts[-1] + source))
        shift = torch.stack(shifts[::-1]).unsqueeze(-1)
        moves = [self.closing @ (start.covariance @ (nodes[0, n:] + shifts[-1]) + start.state - nodes[0, :n])]
        pushes = (self.noise @ shift[:-1]).squeeze(-1) + jumps[:, :n]
        for onward, push in zip(self.gains.mT, pushes, strict=True):  # the transpose, since it is symplectic
            moves.append(torch.addmv(push, onward, moves[-1]))
        move = torch.stack(moves).unsqueeze(-1)
        change = torch.cat([move, self.hessians @ move + shift], -2)
        return change.squeeze(-1), inner + (self.response @ change[:-1, None]).squeeze(-1)

    def spread(self) -> Tensor:
        total = self.closing @ self.climb.start.covariance
        for gain, noise in zip(self.gains[: self.middle], self.noise, strict=False):
            total = (gain.mT @ total + noise) @ gain
        return total

    def _before(self, hessian: Tensor, node: int) -> Tensor:
        return hessian - self.gauge.stiffness if node == self.middle else hessian

    def _solve(self, right: Tensor) -> Tensor:
        """`(E, s, 2 n, k)`."""
        return torch.linalg.lu_solve(*self.factor, right.flatten(1, 2)).view(right.shape)
