"""Damped Newton iteration on a batch of meshes. Each member has its own damping, and leaves when done."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from torchmam._numerics.seeded import seeded_normal
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.legendre import Iterate, settle
from torchmam._solvers.newton.mesh import Mesh, norms, with_nodes
from torchmam._solvers.newton.quadratic import Factor, Step

_GAIN = 0.02  # of the tolerance: a predicted gain below this ends the iteration
_MOST_DAMPING = 1e9
_TRUST_RADIUS = 0.6  # of how far each variable may be expected to move
_DOMINANT = 0.9  # of the action: one element that holds so much may have gone astray
_SWING = 3.0  # how much dearer than its chord it then is
_EASING = 0.1  # of the damping, after a step that gained what it should
_LAST_BUT_ONE = 5e3  # negligible gains
_STEEP = 3.0  # damping that would stall the whole path, where a rare species or a kink bends the action down
_IDLE = 3  # steps without a gain after which rounding, not the path, is taken to be the cause


class Status(Enum):
    MOVING = auto()  # out of steps
    MINIMUM = auto()
    STUCK = auto()  # no step lowers the action, although the model says that one should
    BEATEN = auto()  # far above another path, and no minimum
    INFEASIBLE = auto()  # the action is not finite


@dataclass
class Outcome:
    """Where one member stopped."""

    point: Iterate  # a batch of one
    status: Status
    damping: float
    gain: float = math.inf  # what one more step would gain
    degree_gains: Tensor | None = None  # (E, P - 1)
    held_back: float = 0.0  # what nodes that were free to slide might gain


def minimise(
    bvp: BoundaryProblem,
    mesh: Mesh,
    tolerance: Tensor,
    damping: Tensor,
    steps: int,
    *,
    on_step: Callable[[list[int], Iterate], list[float]],
    estimating: bool = True,
) -> list[Outcome]:
    """Lower each action until it is within a small part of `tolerance (B,)` of a minimum on this mesh.

    After each step `on_step(members, point)` hears where they are, and returns for each member the
    action above which it need not be followed off a ridge.
    """
    metric, point = path_metric(bvp, mesh), _first_point(bvp, mesh, tolerance)
    outcomes = [
        Outcome(point.select(slice(row, row + 1)), Status.INFEASIBLE, 1.0) for row in range(len(metric))
    ]
    members, idle = list(range(len(metric))), torch.zeros_like(damping)
    # Degenerate noise may have to swing some variables far beyond both ends.
    radius = torch.full_like(damping, _TRUST_RADIUS)
    if bvp.softening is not None:
        swings = (mesh.nodes - mesh.nodes[:, :1]).abs() / bvp.scale.unsqueeze(1)
        radius = radius * swings.amax((1, 2)).clamp_min(1)
    staying = [row for row, finite in enumerate(point.action.isfinite().tolist()) if finite]
    for count in range(steps):
        if len(staying) < len(members):
            if not staying:
                break
            rows = torch.tensor(staying, device=metric.device)
            members, bvp, point = [members[row] for row in staying], bvp.select(staying), point.select(rows)
            metric, tolerance, damping, idle = metric[rows], tolerance[rows], damping[rows], idle[rows]
            radius = radius[rows]
        iteration = None  # or the last one's memory would add to the next one's
        iteration = _Iteration(bvp, point, metric, tolerance, damping)
        point, damping, radius = iteration.run(radius)
        idle = (idle + 1) * iteration.idle
        statuses = iteration.statuses(point.action.new_tensor(on_step(members, point)), idle)
        leaving = [
            row for row, status in enumerate(statuses) if status != Status.MOVING or count == steps - 1
        ]
        if leaving:
            degree_gains = iteration.factor.degree_gains() if estimating else [None] * len(members)
            dampings, gains = damping.tolist(), iteration.step.gain.tolist()
            held_back = iteration.factor.held_back(iteration.step).tolist()
            for row in leaving:
                one = point.select(slice(row, row + 1))
                outcomes[members[row]] = Outcome(
                    one, statuses[row], dampings[row], gains[row], degree_gains[row], held_back[row]
                )
        staying = [row for row, status in enumerate(statuses) if status == Status.MOVING]
    return outcomes


def path_metric(bvp: BoundaryProblem, mesh: Mesh) -> Tensor:
    """The metric in which each path has an extent of 1."""
    extent = norms(mesh.nodes - mesh.nodes[:, :1], bvp.metric).amax(1) ** 2
    return bvp.metric / torch.maximum(extent, bvp.reach * (1e-6 if bvp.geometric else 1))[:, None, None]


def _first_point(bvp: BoundaryProblem, mesh: Mesh, tolerance: Tensor) -> Iterate:
    """The size of the action is not known yet, so settle roughly and then as well as it needs."""
    accuracy = 1e3 * tolerance * bvp.floor
    point = settle(bvp, mesh, accuracy)
    if not (point.pieces.amax(-1) < _DOMINANT * point.action).logical_and(point.action.isfinite()).all():
        point = _straightened(bvp, point, accuracy)
    needed = 1e-2 * tolerance * torch.maximum(point.action, bvp.floor)
    return settle(bvp, point.mesh, needed) if (needed < 0.1 * accuracy).any() else point


def _straightened(bvp: BoundaryProblem, point: Iterate, accuracy: Tensor) -> Iterate:
    """With each element replaced by its chord where that is far cheaper.

    A coarse polynomial can swing between its Gauss points into velocities that cost orders more.
    """
    chords = with_nodes(0 * point.coefficients[:, :, :-2], point.mesh.nodes)
    straight = settle(bvp, Mesh(chords, point.durations, torch.zeros_like(point.momenta)), accuracy)
    worse = ~(point.pieces.abs() <= _SWING * straight.pieces.abs()) & straight.pieces.isfinite()
    if not worse.any():
        return point
    parts = zip(straight.mesh, point.mesh, strict=True)
    mixed = (torch.where(worse.view(*worse.shape, *[1] * (a.ndim - 2)), a, b) for a, b in parts)
    return settle(bvp, Mesh(*mixed), accuracy)


class _Iteration:
    """One Newton step for every member."""

    factor: Factor
    step: Step
    damping: Tensor
    raised: Tensor  # whether the damping had to grow before the Hessian would factor

    def __init__(
        self, bvp: BoundaryProblem, point: Iterate, metric: Tensor, tolerance: Tensor, damping: Tensor
    ) -> None:
        self.bvp, self.model, self.convexified = bvp, bvp.solver.quadratic(bvp, point, metric), False
        self.point = point._replace(
            action=torch.where(self.model.action.isfinite(), self.model.action, point.action)
        )
        self.target = _GAIN * tolerance * torch.maximum(point.action, bvp.floor)
        # Curvature below this cannot move the action by more than the tolerance over the size of the path.
        self.least = (2 * tolerance).clamp_max(1e-3)
        self._factorise(torch.maximum(damping, self.least))
        # Damping also shrinks the predicted gain, so a small one is believed only without it.
        doubtful = (self.step.gain < self.target) & (self.damping > self.least) & ~self.raised
        if doubtful.any():
            raised = self.raised
            self._factorise(torch.where(doubtful, self.least, self.damping))
            self.raised = self.raised | raised
        self.stationary = (self.step.gain < self.target) & self.factor.definite

    def _factorise(self, damping: Tensor) -> None:
        self.raised = torch.zeros_like(damping, dtype=torch.bool)
        broken = ~self.model.action.isfinite()
        first, convex = damping, torch.zeros_like(broken)
        while True:
            self.factor = self.model.factor(damping, self.target)
            failed = ~self.factor.definite & (damping < _MOST_DAMPING) & ~broken
            if not failed.any():
                break
            more = (damping * torch.where(self.raised, 10, 5)).maximum(3 * (damping + self.factor.deficit))
            damping = torch.where(failed, more, damping)
            self.raised = self.raised | failed
            steep = failed & (damping > _STEEP) & ~convex
            kinked = self.bvp.chart.logs is not None or self.bvp.softening is not None
            if kinked and steep.any() and self.model.convexify(convex | steep):
                convex, self.convexified = convex | steep, True
                damping = torch.where(steep, first, damping)
        self.damping, self.step = damping, self.factor.step()

    def run(self, radius: Tensor) -> tuple[Iterate, Tensor, Tensor]:
        """The next point, and the damping and the trust radius to try from there."""
        step, before = self.step, self.point.action
        length = (radius / self._size(step)).clamp_max(1)
        needed = 1e-4 * length * step.gain - 0.1 * self.stationary * self.target
        self.point, self.length = self._search(
            step, length, needed, self.factor.definite, 1 if self.stationary.all() else 3
        )
        quality = (before - self.point.action) / step.gain
        change = torch.where(quality > 0.7, _EASING, torch.where(quality > 0.3, 0.5, 2.0))
        change = torch.where(self.raised, change.clamp_min(0.4), change)
        change = torch.where(self.length < 1, 2 / self.length.clamp_min(0.05), change)
        if self.bvp.softening is not None:
            trusted = (self.length == length) & (length < 1) & (quality > 0.9 * length * (2 - length))
            change, radius = torch.where(trusted, 0.5, change), torch.where(trusted, 4 * radius, radius)
        damping = self.damping * change
        if self.bvp.solver.iterative:  # the next step may be the last, and would be solved again undamped
            last = (change < 2 * _EASING) & (step.gain < _LAST_BUT_ONE * self.target)
            damping = torch.where(last, self.least, damping)
        self.ridge = self.stationary & self.raised
        self.escaped = torch.zeros_like(self.ridge)
        if self.ridge.any():
            self._leave_ridge()
        self.idle = ~(before - self.point.action > 0.3 * self.target)
        return self.point, torch.where(self.stationary & ~self.raised, self.damping, damping), radius

    def _leave_ridge(self) -> None:
        """A stationary path whose Hessian is not positive: go along the direction of least curvature."""
        seed = seeded_normal(*self.model.gradient.shape[1:], like=self.target)
        seed = seed.reshape(self.model.mesh.coefficients.shape[1:]) * self.bvp.scale[:, None, None]
        mode = self._exact_factor().softest_mode(seed.flatten(2).unsqueeze(-1))
        # In logarithms the path's own size says little, and abundant species allow only a short way.
        length = (_TRUST_RADIUS / self._size(mode)).clamp_max(0.2)
        self.point, length = self._search(mode, length, 0.5 * self.target, self.ridge, 4 + self.convexified)
        self.escaped = length > 0

    def _exact_factor(self) -> Factor:
        """With the curvature that a convex model has left out, and the damping that this takes."""
        if not self.convexified:
            return self.factor
        self.model.convexify(torch.zeros_like(self.ridge))
        damping = self.damping
        while True:
            factor = self.model.factor(damping, self.target)
            if not (failed := ~factor.definite & (damping < _MOST_DAMPING)).any():
                return factor
            damping = torch.where(failed, 3 * damping, damping)

    def _size(self, step: Step) -> Tensor:
        """`(B,)`: its largest move, in units of how far each variable may be expected to go."""
        moves = self.model.mesh.basis.values @ step.coefficients / self.bvp.scale[:, None, None]
        return moves.abs().amax((1, 2, 3))

    def _search(
        self, step: Step, length: Tensor, needed: Tensor, wanted: Tensor, tries: int
    ) -> tuple[Iterate, Tensor]:
        """Shorten `step` until the action falls by `needed`. The length is zero where it never did."""
        point, taken = self.point, torch.zeros_like(length)
        accuracy = torch.maximum(1e-3 * step.gain.minimum(point.action), 0.05 * self.target)
        compliance, response = self.model.compliance, self.model.response(step)
        for _ in range(tries):
            rows = wanted.nonzero().squeeze(1)
            if not len(rows):
                break
            trial = self.model.advance(step, response, length)
            if len(rows) < len(length):
                some = self.bvp.select(rows.tolist()), trial.select(rows), accuracy[rows]
                reached = point.put(rows, settle(*some, compliance.select(rows)))
            else:
                reached = settle(self.bvp, trial, accuracy, compliance)
            fell = wanted & (reached.action < point.action - needed)
            rows = fell.nonzero().squeeze(1)
            point = reached if len(rows) == len(length) else point.put(rows, reached.select(rows))
            taken, wanted = torch.where(fell, length, taken), wanted & ~fell
            length, needed = 0.3 * length, torch.where(step.gain > 0, 0.3 * needed, needed)
        return point, taken

    def statuses(self, ceiling: Tensor, idle: Tensor) -> list[Status]:
        """`idle (B,)` counts the last steps that gained next to nothing."""
        # Where the Hessian needs damping, the gain must be smaller by as much as the damping may hide.
        gain = self.step.gain * torch.where(self.raised, (100 * self.damping).clamp_min(1), 1)
        minimum = self.stationary & ~self.escaped & ((gain < self.target) | (self.length == 0))
        minimum = minimum | ((idle >= _IDLE) & (self.step.gain < 10 * self.target) & self.factor.definite)
        beaten = self.raised & (self.point.action - 20 * self.step.gain > ceiling)
        stuck = ~self.factor.definite | (self.damping >= _MOST_DAMPING) | (idle >= 2 * _IDLE)
        flags = torch.stack([beaten, minimum, stuck], 1).tolist()
        order = (Status.BEATEN, Status.MINIMUM, Status.STUCK)
        return [
            next((status for status, flag in zip(order, row, strict=True) if flag), Status.MOVING)
            for row in flags
        ]
