"""The tail of Burgers' slope: its cost, and the law against direct sampling.

python experiments/benchmarks/burgers_tail.py
"""

import time

import numpy as np
import torch

import torchmam
from problems.cycles import burgers, burgers_drift, steepness

LEVELS = range(1, 11)
NOISES = (1.0, 0.25)
RUNS, STEPS, POINTS = 100_000, 200, 32  # of the direct sampling


def sampled_steepness(noise: float) -> torch.Tensor:
    """By the midpoint rule with the viscous term integrated exactly. It shares no code with the solvers."""
    generator, step = torch.Generator().manual_seed(0), 1 / STEPS
    k, x = torch.fft.rfftfreq(POINTS, 1 / POINTS), torch.arange(POINTS) * 2 * torch.pi / POINTS
    shapes = torch.stack([wave(m * x) / m for m in (1, 2, 3) for wave in (torch.cos, torch.sin)])

    def damped(u: torch.Tensor) -> torch.Tensor:
        return torch.fft.irfft(torch.exp(-0.25 * step * k * k) * torch.fft.rfft(u), POINTS)

    values = []
    for _ in range(RUNS // 5000):
        u = torch.zeros(5000, POINTS)
        for _ in range(STEPS):
            kick = (noise * step) ** 0.5 * torch.randn(len(u), 6, generator=generator) @ shapes
            u = damped(u) + 0.5 * kick
            u = damped(u + step * burgers_drift(u + 0.5 * step * burgers_drift(u, 0.0), 0.0) + 0.5 * kick)
        values.append(steepness(u))
    return torch.cat(values)


def burgers_tail() -> None:
    began = time.process_time()
    tail = torchmam.event_tail(burgers(128), torch.zeros(128), steepness, list(LEVELS), duration=1.0)
    print(tail, f"{time.process_time() - began:.0f} s", tail.message)
    samples = {noise: sampled_steepness(noise) for noise in NOISES}
    for level, law in zip(LEVELS, tail.laws, strict=True):
        line = f"{level:3} {law.action.item():.6f} {law.prefactor.item():.5f}"
        for noise, values in samples.items():
            count = int((values >= level).sum())
            chance = law.prefactor.item() * noise**0.5 * np.exp(-law.action.item() / noise)
            line += f"   {count:6} hits, sampled/law {count / RUNS / chance:.3f}" if count >= 10 else ""
        print(line)


if __name__ == "__main__":
    torch.set_num_threads(1)
    burgers_tail()
