"""Cycles, forcing, degenerate noise and events: accuracy and CPU time on one thread.

python experiments/benchmarks/beyond_fixed_points.py [references] [families] [burgers]
"""

import sys
import time

import numpy as np
import torch

import torchmam
from problems.cycles import REFERENCES, burgers, burgers_drift, steepness
from problems.families import FAMILIES

SEEDS = range(1000, 1050)
TOLERANCE = 1e-5
LEVELS = range(1, 11)
NOISES = (1.0, 0.25)
RUNS, STEPS, POINTS = 100_000, 200, 32  # of the direct sampling


def references() -> None:
    for name, make in REFERENCES.items():
        case = make()
        began = time.process_time()
        result = torchmam.minimize_action(
            case.model, case.start, case.end, duration=case.duration, check=False
        )
        seconds, action = time.process_time() - began, result.action.item()
        error = f"± {result.error_estimate:.0e}  {action / case.action - 1:+.1e}"
        print(f"{name:24} {action:.8g} {error}  {seconds:.1f} s", flush=True)


def families() -> None:
    for name, make in FAMILIES.items():
        errors, dishonest, seconds, prefactors = [], 0, [], [0.0]
        for seed in SEEDS:
            case, began = make(seed), time.process_time()
            result = torchmam.minimize_action(*case[:3], duration=case.duration, check=False)
            seconds.append(time.process_time() - began)
            if not result.converged:
                print(f"  seed {seed} {result.message}")
                continue
            errors.append(abs(result.action.item() / case.action - 1))
            if errors[-1] > max(TOLERANCE, 3 * result.error_estimate / case.action):
                dishonest += 1
                print(f"  seed {seed} is off by {errors[-1]:.1e}")
            if isinstance(case.end, torchmam.Event):
                law = torchmam.event_probability(*case[:3], duration=case.duration, path=result, check=False)
                prefactors.append(abs(law.prefactor.item() / case.prefactor - 1) if law.converged else np.inf)
        print(
            f"{name}: {len(errors)} of {len(SEEDS)} converge, {dishonest} outside their bound, "
            f"largest error {max(errors):.1e} (prefactor {max(prefactors):.1e}), "
            f"median {np.median(seconds):.2f} s, most {max(seconds):.1f} s"
        )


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
    parts = {"references": references, "families": families, "burgers": burgers_tail}
    for part in sys.argv[1:] or parts:
        parts[part]()
