"""The noiseless flow, for a batch of stiff systems."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions
from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.system import System

_GAMMA = 1 / (2 + math.sqrt(2))
_LONGEST_MOVE = 0.1  # of `scale`, so that the steps also draw the curve
_FEW = 12  # variables, up to which it costs little to look between the steps


def follow_flow(
    system: System,
    phi: Tensor,
    scale: Tensor,
    step: Tensor,
    *,
    arrived: Callable[[Tensor], Tensor] | None = None,
    tolerance: float = 1e-3,
    max_steps: int = 1000,
    longest: float = _LONGEST_MOVE,
) -> tuple[Tensor, Tensor]:
    """Follow the drift from `phi (B, ..., n)` until each point settles, or `arrived(phi)` holds for it.

    `scale` broadcasts to `phi` and measures distances; `step (B, ...)` is the first time step. Returns
    the points `(B, ..., K, n)` and their times `(B, ..., K)`; a point that waits for others repeats.
    No step is longer than `longest` scales; with the default, a flow that skips a narrow feature is redone.
    The method is the L-stable Rosenbrock pair of Shampine and Reichelt, SIAM J. Sci. Comput. 18, 1 (1997).
    """
    (drift, jacobian), time = drift_and_jacobian(system, phi), torch.zeros_like(step)
    done = torch.zeros_like(step, dtype=torch.bool)
    points, times, first = [phi], [time], step
    for _ in range(max_steps):
        moved, new_drift, new_jacobian, error = _rosenbrock(system, phi, drift, jacobian, step)
        move = ((moved - phi) / scale).abs().amax(-1)
        # Near a fixed point the error is held below the move, or a large step would damp a growing mode.
        allowed = (0.05 * move).clamp(1e-7 * tolerance, tolerance)
        excess = torch.maximum((error / scale).abs().amax(-1) / allowed, (move / longest) ** 3)
        excess = excess.nan_to_num(1e3, 1e3)
        accept = (excess <= 1) & ~done
        phi = torch.where(accept.unsqueeze(-1), moved, phi)
        drift = torch.where(accept.unsqueeze(-1), new_drift, drift)
        jacobian = torch.where(accept[..., None, None], new_jacobian, jacobian)
        time = time + step * accept
        points.append(phi)
        times.append(time)
        done = done | (accept & (move < 1e-4 * tolerance) & (step > 0.02 * time) & (len(points) > 12))
        if arrived is not None:
            done = done | arrived(phi)
        if done.all():
            break
        step = torch.where(done, step, step * (0.85 * excess ** (-1 / 3)).clamp(0.1, 5))
    trail = torch.stack(points, -2)
    if longest == _LONGEST_MOVE and phi.shape[-1] <= _FEW and _skips_something(system, trail, scale):
        return follow_flow(
            system,
            points[0],
            scale,
            first,
            arrived=arrived,
            tolerance=tolerance,
            max_steps=3 * max_steps,
            longest=longest / 50,
        )
    return trail, torch.stack(times, -1)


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


def _rosenbrock(
    system: System, phi: Tensor, drift: Tensor, jacobian: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One step: the new point, its drift and Jacobian, and the error."""
    h = step.unsqueeze(-1)
    eye = torch.eye(phi.shape[-1], dtype=phi.dtype, device=phi.device)
    inverse = torch.linalg.inv_ex(eye - (_GAMMA * h).unsqueeze(-1) * jacobian)[0]

    def solve(vector: Tensor) -> Tensor:
        return (inverse @ vector.unsqueeze(-1)).squeeze(-1)

    first = solve(drift)
    middle = system.drift(phi + 0.5 * h * first)
    second = solve(middle - first) + first
    moved = phi + h * second
    last, new_jacobian = drift_and_jacobian(system, moved)
    third = solve(last - (6 + math.sqrt(2)) * (second - middle) - 2 * (first - drift))
    return moved, last, new_jacobian, h / 6 * (first - 2 * second + third)
