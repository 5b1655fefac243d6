"""Random problems with exact answers: one noise in many variables, Gaussian tails, and distorted cycles."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from torchmam import Diffusion, Event, limit_cycle


class Known(NamedTuple):
    model: Diffusion
    start: Any
    end: Any
    duration: float | None
    action: float
    prefactor: float = math.nan


def linear(random, size, noises, timed):
    """A stable drift matrix, the model, a duration, and the Gramian for that duration."""
    drift, sigma = random.normal(size=(size, size)), random.normal(size=(size, noises))
    drift -= (np.linalg.eigvals(drift).real.max() + random.uniform(0.2, 1.5)) * np.eye(size)
    gramian, duration = solve_continuous_lyapunov(drift, -sigma @ sigma.T), None
    if timed:
        duration = random.uniform(0.7, 4)
        gramian = gramian - expm(drift * duration) @ gramian @ expm(drift * duration).T
    matrix = torch.from_numpy(drift)
    return drift, Diffusion(lambda x: x @ matrix.T, sigma), duration, gramian


def one_noise(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 6)
    _, model, duration, gramian = linear(random, size, 1, seed % 2 == 0)
    end = random.normal(size=size)
    return Known(model, np.zeros(size), end, duration, end @ np.linalg.solve(gramian, end) / 2)


def gaussian_tail(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 8)
    drift, model, duration, gramian = linear(random, size, random.integers(1, size + 1), seed % 3 > 0)
    weights, start = random.normal(size=size), random.normal(size=size) * (duration is not None)
    mean = weights @ expm(drift * (duration or 0)) @ start
    variance, gap, row = weights @ gramian @ weights, 10 ** random.uniform(-1, 1), torch.from_numpy(weights)
    event = Event(lambda x: x @ row, mean + gap)
    return Known(
        model, start, event, duration, gap**2 / (2 * variance), math.sqrt(variance / (2 * math.pi)) / gap
    )


def distorted_cycle(seed):
    """The quasipotential `pull (r^2 - 1)^2 / 2 + z^2` in bent coordinates. The frequency depends on r."""
    random = np.random.default_rng(seed)
    size, pull, turn = 2 + seed % 2, 10 ** random.uniform(-1, 0.5), 10 ** random.uniform(-0.3, 0.5)
    shear, bend = turn * random.uniform(-0.3, 0.3), random.uniform(0, 0.5)
    axes = np.linalg.qr(random.normal(size=(size, size)))[0] * np.exp(random.uniform(-1, 1, size))
    axes, back = torch.from_numpy(axes), torch.from_numpy(np.linalg.inv(axes))
    second = torch.eye(size, dtype=torch.float64)[1]

    def plain(y):
        x = y @ back.T
        return x - bend * second * (2 * x[:, :1]).sin()

    def jacobian(x):
        return axes + 2 * bend * (2 * x[:, :1, None]).cos() * axes[:, 1, None] * second.roll(-1)

    def drift(y):
        x = plain(y)
        excess = x[:, :2].square().sum(-1, keepdim=True) - 1
        inner = -pull * excess * x[:, :2] + (turn + shear * excess) * torch.stack([-x[:, 1], x[:, 0]], -1)
        return (jacobian(x) @ torch.cat([inner, -x[:, 2:]], -1).unsqueeze(-1)).squeeze(-1)

    def shown(radius, height):
        angle = random.uniform(0, 2 * math.pi)
        x = torch.tensor(
            [radius * math.cos(angle), radius * math.sin(angle), height][:size], dtype=torch.float64
        )
        return (x + bend * second * (2 * x[0]).sin()) @ axes.T

    model = Diffusion(drift, lambda y: jacobian(plain(y)))
    radius, height = (
        random.choice([random.uniform(0.3, 0.85), random.uniform(1.15, 1.6)]),
        random.uniform(-0.4, 0.4),
    )
    action = pull * (radius**2 - 1) ** 2 / 2 + height**2 * (size == 3)
    return Known(model, limit_cycle(model, shown(0.8, 0.1)), shown(radius, height), None, action)


FAMILIES = {"one noise": one_noise, "Gaussian tails": gaussian_tail, "distorted cycles": distorted_cycle}
