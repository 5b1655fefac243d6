"""GMRES for a batch of systems. torch has none, and SciPy's would move every vector to the host."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

CHECK = 5  # iterations between two looks at the residuals


def gmres(
    product: Callable[[Tensor], Tensor], right: Tensor, ridge: Tensor, tolerance: float, most: int
) -> Tensor:
    """`x` with `product(x) = right`, for each of the vectors `(B, K, n)`, to a relative `tolerance`.

    Modes whose singular value is below `ridge (B, K, 1)` are left alone, as in Tikhonov's regularisation.
    """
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
        if count % CHECK == 0:
            reached = torch.linalg.qr(hessenberg[..., : count + 1, :count])[0][..., 0, :].square().sum(-1)
            if not ((1 - reached > tolerance**2) & (length.squeeze(-1) > 1e-13)).any():
                break
    eye = torch.eye(count, dtype=right.dtype, device=right.device)
    q, r = torch.linalg.qr(torch.cat([hessenberg[..., : count + 1, :count], ridge.unsqueeze(-1) * eye], -2))
    weights = torch.linalg.solve_triangular(r, q[..., :1, :].mT, upper=True)
    return size * (weights.mT @ known).squeeze(-2)
