"""Random numbers that are the same on every call, so that a solve can be repeated."""

import torch
from torch import Tensor


def seeded_normal(*shape: int, like: Tensor) -> Tensor:
    """The same on every device, leaving torch's own generator alone."""
    generator = torch.Generator(device="cpu").manual_seed(2023)
    return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
