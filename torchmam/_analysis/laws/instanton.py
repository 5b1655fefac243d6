"""Newton's method on Hamilton's equations, from a path that is nearly right.

A minimiser leaves an error in the path of the square root of that in the action, and far more in the tails,
which cost nothing. The prefactor has the error of the path. Hamilton's equations need no inverse of the
noise, so degenerate noise and extinction are no special cases.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._analysis.laws.climb import Climb
from torchmam._analysis.laws.ends import NoLawError, blocks_at, hamiltonian_matrix, vector_field
from torchmam._analysis.laws.orbit import STAGES, Orbit
from torchmam._dynamics.chart import Chart
from torchmam._limits import PLAIN_PREFACTOR

_MOST_STEPS = 25
_MOST_SHARE = 0.7  # of the variables, past which it saves nothing either
_MOST_ADDED = 24  # directions in one round
_NOTICED = 10.0  # tolerances: a singular value sums the errors of all stages and variables
_MOST_NUMBERS = 2**28  # in the factors of the elements: 2 GB
_LOST = 10.0  # in units of the climb: after a longer step, a finer mesh is the better hope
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


def sharpen(climb: Climb, orbit: Orbit, gauge: Gauge, tolerance: float) -> Orbit | None:
    """The solution of the collocation equations near `orbit`, to within `tolerance` in units of the climb.

    A climb uses few directions, however many variables there are. So a large one is solved in those that it
    has, and those in which the equations then fail are added, until they fail in none.
    """
    n = len(climb.start.state)
    if n <= PLAIN_PREFACTOR:
        return _newton(climb, orbit, gauge, tolerance)
    origin = torch.cat([climb.start.state, torch.zeros_like(climb.start.state)])
    unit = torch.cat([origin.new_ones(n), orbit.nodes[:, n:].abs().max().expand(n)])
    eye = torch.eye(n, dtype=origin.dtype, device=origin.device)
    resolvent = torch.linalg.inv_ex(climb.top.eigenvalues[0].real * eye - climb.start.jacobian)[0]
    used = torch.cat([orbit.stages.flatten(0, 1), climb.top.point[None]]) - origin
    basis = _widened(eye[:0], used / unit, tolerance)
    while len(basis) < _MOST_SHARE * n:
        found = _in_subspace(climb, orbit, gauge, tolerance, basis)
        if found is None:
            return None
        orbit, slopes = found, found.rule.slopes / found.times.diff()[:, None, None]
        defect = vector_field(climb.chart, orbit.stages) - slopes @ orbit.rises
        errors = torch.cat([defect[..., :n] @ resolvent.mT, defect[..., n:] @ resolvent], -1) / unit
        basis, known = _widened(basis, errors, tolerance), len(basis)
        if len(basis) == known:
            return orbit
    return _newton(climb, orbit, gauge, tolerance)


def _widened(basis: Tensor, z: Tensor, tolerance: float) -> Tensor:
    """The orthonormal rows `basis`, and those that both halves of `z (..., 2 n)` need besides."""
    rest = z.reshape(-1, basis.shape[-1])
    _, sizes, directions = torch.linalg.svd(rest - rest @ basis.mT @ basis, full_matrices=False)
    if not sizes[0] > _NOTICED * tolerance:
        return basis
    # Weaker directions come along, since each round costs more than they do.
    new = directions[sizes > tolerance / _NOTICED][:_MOST_ADDED]
    return torch.linalg.qr(torch.cat([basis, new]).mT)[0].mT


def _in_subspace(climb: Climb, orbit: Orbit, gauge: Gauge, tolerance: float, basis: Tensor) -> Orbit | None:
    """Galerkin's method on the plane through the start."""
    start, top, both = climb.start, climb.top, torch.block_diag(basis, basis)
    origin = torch.cat([start.state, torch.zeros_like(start.state)])
    small = orbit._replace(nodes=(orbit.nodes - origin) @ both.mT, stages=(orbit.stages - origin) @ both.mT)
    reduced = climb._replace(
        chart=Chart(climb.chart, start.state[None], basis, basis),
        start=start._replace(state=0 * basis[:, 0], covariance=basis @ start.covariance @ basis.mT),
        top=top._replace(point=both @ (top.point - origin), hessian=basis @ top.hessian @ basis.mT),
        orbit=small,
    )
    springs = Gauge(gauge.covectors @ basis.mT, basis @ (gauge.anchor - start.state))
    found = _newton(reduced, small, springs, tolerance)
    return found and found._replace(nodes=found.nodes @ both + origin, stages=found.stages @ both + origin)


def _newton(climb: Climb, orbit: Orbit, gauge: Gauge, tolerance: float) -> Orbit | None:
    if orbit.stages.numel() * orbit.stages[0].numel() > _MOST_NUMBERS:
        raise NoLawError(
            f"the climb needs {len(climb.start.state)} directions on {len(orbit.stages)} elements, which is "
            "too many for the dense algebra of a prefactor; use a coarser grid"
        )
    jacobian, last = _Jacobian(climb, orbit, gauge), math.inf
    for _ in range(_MOST_STEPS):
        nodes, stages = jacobian.step(orbit)
        size = climb.distance(stages).max().item()
        if last < math.inf and not size < max(_CONTRACTION * last, tolerance):
            del jacobian  # two would not fit where one barely does
            jacobian = _Jacobian(climb, orbit, gauge)
            nodes, stages = jacobian.step(orbit)
            size = climb.distance(stages).max().item()
        if not size < _LOST:
            return None
        share, last = _TRUST_RADIUS / max(size, _TRUST_RADIUS), size
        orbit = orbit._replace(nodes=orbit.nodes + share * nodes, stages=orbit.stages + share * stages)
        if size < tolerance:
            return orbit
    return None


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
        # Of the stages, to a change of the left node.
        self.response = self._solve(self.slopes.sum(-1)[..., None, None] * eye)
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

    def _before(self, hessian: Tensor, node: int) -> Tensor:
        return hessian - self.gauge.stiffness if node == self.middle else hessian

    def _solve(self, right: Tensor) -> Tensor:
        """`(E, s, 2 n, k)`."""
        return torch.linalg.lu_solve(*self.factor, right.flatten(1, 2)).view(right.shape)
