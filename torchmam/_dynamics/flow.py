"""The noiseless flow, for a batch of stiff systems."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions
from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.preconditioner import Preconditioner
from torchmam._dynamics.scales import Scales, gap
from torchmam._dynamics.system import System

_GAMMA = 1 / (2 + math.sqrt(2))
_LONGEST_MOVE = 0.1  # spans, so that the steps also draw the curve
_LOST = 20.0  # spans from where it began, at which a trajectory is given up
_FEW = 12  # variables, up to which it costs little to look between the steps
_SMALL_GRID = 32  # variables, above which a field's steps are preconditioned and form no Jacobian
_IMPATIENT = 60  # steps after which it is formed all the same: a slow front needs it for long steps


def follow_flow(
    system: System,
    phi: Tensor,
    scales: Scales,
    step: Tensor,
    *,
    arrived: Callable[[Tensor], Tensor] | None = None,
    duration: float = math.inf,
    tolerance: float = 2e-3,
    max_steps: int = 1000,
) -> tuple[Tensor, Tensor]:
    """Follow the drift from `phi (B, K, n)` until each point settles, has `arrived`, or runs out of time.

    `step (B, K)` is the first time step. Returns the points `(B, K, S, n)` and their times `(B, K, S)`; a
    point that waits for others repeats. A flow that skips a narrow feature is redone in short steps.
    """
    stepper, begin, span = _Rosenbrock(system, scales), scales.coordinates(phi), scales.span

    def integrate(longest: float, steps: int) -> tuple[Tensor, Tensor]:
        z, h, time = begin, step.clamp_max(duration), torch.zeros_like(step)
        (drift, jacobian), done = stepper.linear(z), torch.zeros_like(step, dtype=torch.bool)
        points, times = [z], [time]
        for count in range(steps):
            if count == _IMPATIENT and system.dense:
                stepper.diagonal = None
                drift, jacobian = stepper.linear(z)
            moved, new_drift, new_jacobian, error = stepper.step(z, drift, jacobian, h)
            move = gap(moved, z, span)
            # Near a fixed point the error is held below the move, or a long step would damp a growing mode.
            allowed = (0.05 * move).clamp(1e-7 * tolerance, tolerance)
            excess = torch.maximum(gap(error, 0, span) / allowed, (move / longest) ** 3).nan_to_num(1e3, 1e3)
            accept = (excess <= 1) & ~done
            z, drift = (torch.where(accept.unsqueeze(-1), *pair) for pair in ((moved, z), (new_drift, drift)))
            jacobian = torch.where(accept[..., None, None], new_jacobian, jacobian)
            time = time + h * accept
            points.append(z)
            times.append(time)
            settled = accept & (move < 1e-4 * tolerance) & (h > 0.02 * time) & (len(points) > 12)
            done = done | settled | (time >= (1 - 1e-9) * duration) | ~(gap(z, begin, span) < _LOST)
            if arrived is not None:
                done = done | arrived(scales.states(z))
            if done.all():
                break
            h = torch.where(done, h, (h * (0.85 * excess ** (-1 / 3)).clamp(0.1, 5)).minimum(duration - time))
        return torch.stack(points, 2), torch.stack(times, 2)

    trail, times = integrate(_LONGEST_MOVE, max_steps)
    if phi.shape[-1] <= _FEW and _skips_something(stepper.system, trail, span):
        trail, times = integrate(_LONGEST_MOVE / 50, 3 * max_steps)
    return scales.states(trail.flatten(1, 2)).view_as(trail), times


def _skips_something(system: System, trail: Tensor, scale: Tensor) -> bool:
    """Whether the drift has a feature much narrower than a step, such as a well, between two points."""
    between = torch.lerp(
        trail[..., :-1, None, :], trail[..., 1:, None, :], fractions(33, trail).unsqueeze(-1)
    )
    drift = system.drift(between) / scale[..., None, None, :]
    differences = torch.cat([drift[..., ::stride, :].diff(n=6, dim=-2) for stride in (1, 4)], -2)
    roughness, size = differences.abs().amax((-1, -2)), drift.abs().amax((-1, -2))
    moved = (trail.diff(dim=-2) / scale.unsqueeze(-2)).abs().amax(-1) > _LONGEST_MOVE / 25
    return bool((moved & (roughness > 0.3 * size)).any())


class _Rosenbrock:
    """The L-stable pair of Shampine and Reichelt, SIAM J. Sci. Comput. 18, 1 (1997).

    It keeps its order with any matrix in place of the Jacobian, so a large system uses its preconditioner.
    """

    def __init__(self, system: System, scales: Scales) -> None:
        self.system = scales.chart(system)
        large = not system.dense or (system.on_grid and system.width > _SMALL_GRID and scales.floor is None)
        self.diagonal = Preconditioner(system, scales.marks) if large else None

    def linear(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The drift, and its Jacobian, which is empty for a large system."""
        if self.diagonal is None:
            return drift_and_jacobian(self.system, z)
        return self.system.drift(z), z.new_empty((*z.shape[:-1], 0, 0))

    def step(self, z: Tensor, drift: Tensor, jacobian: Tensor, step: Tensor) -> tuple[Tensor, ...]:
        """The new point, its drift and Jacobian, and the error."""
        h = step.unsqueeze(-1)
        solve = self._solver(jacobian, 1 / (_GAMMA * h))
        first = solve(drift)
        middle = self.system.drift(z + 0.5 * h * first)
        second = solve(middle - first) + first
        moved = z + h * second
        last, new_jacobian = self.linear(moved)
        third = solve(last - (6 + math.sqrt(2)) * (second - middle) - 2 * (first - drift))
        return moved, last, new_jacobian, h / 6 * (first - 2 * second + third)

    def _solver(self, jacobian: Tensor, shift: Tensor) -> Callable[[Tensor], Tensor]:
        if (diagonal := self.diagonal) is not None:
            return lambda vector: shift * diagonal.solve(vector, shift)
        eye = torch.eye(jacobian.shape[-1], dtype=jacobian.dtype, device=jacobian.device)
        inverse = torch.linalg.inv_ex(eye - jacobian / shift.unsqueeze(-1))[0]
        return lambda vector: (inverse @ vector.unsqueeze(-1)).squeeze(-1)
