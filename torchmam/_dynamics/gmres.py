"""GMRES for a batch of systems. torch has none, and SciPy's would move every vector to the host."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

CHECK = 5  # iterations between two looks at the residuals
_RIDGE = 1e-9  # leaves alone a mode that is this much slower than the rest, such as a translation


def gmres(product: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, most: int) -> Tensor:
    """`x` with `product(x) = right`, for each of the vectors `(B, K, n)`, to a relative `tolerance`."""
    size = vector_norm(right, dim=-1, keepdim=True)
    basis = right.new_empty(*right.shape[:-1], most + 1, right.shape[-1])
    hessenberg = right.new_zeros(*right.shape[:-1], most + 1, most)
    basis[..., 0, :] = right / size.clamp_min(1e-300)
    for count in range(1, most + 1):
        known, vector = basis[..., :count, :], product(basis[..., count - 1, :]).unsqueeze(-2)
        vector = vector.nan_to_num(0.0, 0.0, 0.0)
        for _ in range(2):  # once is not enough for Gram-Schmidt in its classical, batched form
            overlap = vector @ known.mT
            vector = vector - overlap @ known
            hessenberg[..., :count, count - 1] += overlap.squeeze(-2)
        length = vector_norm(vector, dim=-1)
        basis[..., count, :] = vector.squeeze(-2) / torch.where(length > 1e-13, length, torch.inf)
        hessenberg[..., count, count - 1 : count] = length
        if count % CHECK == 0 or count == most:
            weights, residual = _least_squares(hessenberg[..., : count + 1, :count])
            if not ((residual > tolerance) & (size.squeeze(-1) > 0)).any():
                break
    return size * (weights.mT @ known).squeeze(-2)


def _least_squares(hessenberg: Tensor) -> tuple[Tensor, Tensor]:
    """The weights `(..., m, 1)` that come nearest to the first unit vector, and what they leave of it."""
    eye = torch.eye(hessenberg.shape[-1], dtype=hessenberg.dtype, device=hessenberg.device)
    q, r = torch.linalg.qr(torch.cat([hessenberg, _RIDGE * eye.expand(*hessenberg.shape[:-2], -1, -1)], -2))
    first = q[..., :1, :].mT
    residual = (1 - first.square().sum((-1, -2))).clamp_min(0).sqrt()
    return torch.linalg.solve_triangular(r, first, upper=True), residual
