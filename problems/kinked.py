"""Drifts in one variable with kinks. Their laws are Kramers' and Laplace's, which feel only the slopes."""

from __future__ import annotations

import math

import torch

from torchmam import Diffusion, Event


def ramp(x: torch.Tensor, width: float) -> torch.Tensor:
    """`relu`, rounded by `width`."""
    return torch.nn.functional.softplus(x, 1 / width) if width else x.relu()


def clamped(gain: float, width: float = 0.0) -> tuple[Diffusion, list[float], list[float], float]:
    """`clamp(gain x, -1, 1) - x`."""
    model = Diffusion(lambda x: ramp(gain * x + 1, width) - ramp(gain * x - 1, width) - 1 - x)
    return model, [-1], [1], math.sqrt(gain - 1) / (2 * math.pi)


def stommel(flux: float) -> tuple[Diffusion, list[float], list[float], float]:
    """From the high state to the low one."""
    above, below = math.sqrt(1 + 4 * flux), math.sqrt(1 - 4 * flux)
    model = Diffusion(lambda y: flux - y * (1 - y).abs())
    return model, [(1 + above) / 2], [(1 - below) / 2], math.sqrt(above * below) / (2 * math.pi)


def stiffening(width: float = 0.0) -> tuple[Diffusion, list[float], Event, float]:
    """The share of time beyond 1, in a well that is three times as stiff from 1/2 on, rounded by `width`."""
    return (
        Diffusion(lambda x: -x - 2 * ramp(x - 0.5, width)),
        [0],
        Event(lambda x: x[:, 0], 1.0),
        1 / (4 * math.sqrt(math.pi)),
    )
