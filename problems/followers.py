"""Models with passive variables, which nothing reads back, and which so change no action or rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmam import Diffusion, ReactionNetwork, stable_states


def double_well(z: Tensor) -> Tensor:
    return z - z**3


def maier_stein(z: Tensor) -> Tensor:
    x, y = z.unbind(-1)
    return torch.stack([x - x**3 - 10 * x * y**2, -(1 + x**2) * y], -1)


def followed(
    drift: Callable[[Tensor], Tensor], start: Sequence[float], reads: Any, rates: Sequence[float]
) -> tuple[Diffusion, Tensor, Tensor]:
    """With `dz = reads @ x - rates z` beside it, from `start` to its opposite."""
    first, reads, k = (torch.tensor(part, dtype=torch.float64) for part in (start, reads, rates))
    n, reads = len(first), reads.expand(len(k), -1)
    model = Diffusion(lambda z: torch.cat([drift(z[:, :n]), z[:, :n] @ reads.mT - k * z[:, n:]], -1))
    low = torch.cat([first, reads @ first / k])
    return model, low, -low


def reported_box() -> tuple[ReactionNetwork, Tensor, Tensor]:
    """Schlögl's box, with two reporters that rest at the same level."""
    box = ["0 -> X; 0.8", "X -> 0; 2.9", "2 X -> 3 X; 3.1", "3 X -> 2 X; 1"]
    model = ReactionNetwork([*box, "X -> X + A; 1", "A -> 0; 1", "X -> X + B; 2", "B -> 0; 2"])
    low, high = stable_states(model, saddles=False, cycles=False).values()
    return model, low, high


# Each with the prefactor of the model without its followers.
RATES = {
    "double-well-5": (lambda: followed(double_well, [-1], [[k] for k in range(2, 7)], range(2, 7)), 0.225079),
    "box-2": (reported_box, 0.0359674),
    "maier-stein-3": (lambda: followed(maier_stein, [-1, 0], [0, 1], [1, 2, 3]), 0.809893),
    "maier-stein-31": (
        lambda: followed(maier_stein, [-1, 0], [1, 1], torch.linspace(1, 3, 31).tolist()),
        0.809893,
    ),
}
