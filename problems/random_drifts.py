"""Seeded problems with exact answers, in 2 to 10 dimensions.

The drift is `b = -(1 + Q(x)) grad U` with `Q` antisymmetric, so the action is twice the rise of `U`. `U` is a
tilted double well along a curved valley, rotated at random. Every fourth problem ends inside the first basin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchmam


class Exact(NamedTuple):
    model: torchmam.Diffusion
    start: Tensor
    end: Tensor
    action: float


def problem(seed: int) -> Exact:
    rng = np.random.default_rng(seed)
    n = 2 + seed % 9
    height, tilt = rng.uniform(0.5, 3), rng.uniform(-0.3, 0.3)
    stiffness = torch.tensor(np.exp(rng.uniform(np.log(0.3), np.log(20), n - 1)))
    bend, pitch, phase = torch.tensor(rng.uniform([[-0.6], [0.5], [0]], [[0.6], [2.5], [6.3]], (3, n - 1)))
    rotation = torch.tensor(np.linalg.qr(rng.normal(size=(n, n)))[0])
    swirls = torch.tensor(rng.normal(size=(2, n, n)) * rng.uniform(0, [[[1.5]], [[0.7]]]) / np.sqrt(2 * n))
    steady, varying = swirls - swirls.mT
    direction = torch.tensor(rng.normal(size=n) / np.sqrt(n))

    def drift(x: Tensor) -> Tensor:
        y = x @ rotation
        along, angle = y[..., :1], pitch * y[..., :1] + phase
        pull = stiffness * (y[..., 1:] - bend * angle.sin())
        slope = height * (along**3 - along + tilt) - (pull * bend * pitch * angle.cos()).sum(-1, keepdim=True)
        gradient = torch.cat([slope, pull], -1) @ rotation.T
        return gradient @ steady + (gradient @ varying) * torch.tanh(x @ direction).unsqueeze(-1) - gradient

    def on_floor(along: float) -> Tensor:
        return (
            torch.cat([torch.tensor([along], dtype=bend.dtype), bend * (pitch * along + phase).sin()])
            @ rotation.T
        )

    def level(along: float) -> float:
        return height * (along**4 / 4 - along**2 / 2 + tilt * along)

    first, saddle, second = np.sort(np.roots([1, 0, -1, tilt]).real).tolist()
    inside = first + rng.uniform(0.4, 0.9) * (saddle - first)
    end, top = (inside, inside) if seed % 4 == 3 else (second, saddle)
    return Exact(torchmam.Diffusion(drift), on_floor(first), on_floor(end), 2 * (level(top) - level(first)))
