"""Variables that are far slower than the jump. Nothing reads them, so they change no action."""

import math

import numpy as np
import torch

import torchmam
from problems.references import Case


def read_out(seed: int) -> Case:
    """A tilted double well with one or two readouts, 30 to 10,000 times slower than it."""
    random = np.random.default_rng(seed)
    tilt, noise = random.uniform(-0.2, 0.2), 10 ** random.uniform(-2, -0.5)
    rates = torch.from_numpy(10 ** random.uniform(-4, -1.5, 1 + seed % 2))

    def drift(state: torch.Tensor) -> torch.Tensor:
        x = state[..., :1]
        return torch.cat([x - x**3 + tilt, rates * (torch.tanh(2 * x + 0.5) - state[..., 1:])], -1)

    def potential(x: float) -> float:
        return x**4 / 4 - x**2 / 2 - tilt * x

    low, top, high = np.sort(np.roots([-1, 0, 1, tilt]).real).tolist()
    start, end = ([x, *[math.tanh(2 * x + 0.5)] * len(rates)] for x in (low, high))
    model = torchmam.Diffusion(drift, sigma=[1.0, *(noise * rates.sqrt()).tolist()])
    return Case(model, start, end, 2 * (potential(top) - potential(low)))
