"""Small steps of dense algebra, on batches of matrices `(..., n, n)`."""

from __future__ import annotations

import torch
from torch import Tensor


def identity(like: Tensor) -> Tensor:
    """As wide as the last axis of `like`, with its dtype and device."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def symmetric(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(..., n, n), (..., n) -> (..., n)`."""
    return (matrices @ vectors.unsqueeze(-1)).squeeze(-1)


def forward(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def backward(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)
