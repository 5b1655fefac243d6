"""Cholesky factors of block-tridiagonal matrices, by cyclic reduction: log N batched steps, not N."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

_DENSE = 160  # a chain with fewer unknowns is factored as one matrix


def forward(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def backward(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)


class Chain:
    """The factor of `diagonal (B, N, n, n)` with `upper (B, N - 1, n, n)`, where `definite (B,)`."""

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        batch, count, n, _ = diagonal.shape
        self.rest: Chain | None = None
        if count == 1 or batch * (count * n) ** 2 <= _DENSE**2 * 4:
            blocks = torch.diag_embed(diagonal.movedim(1, -1), dim1=1, dim2=3)
            blocks += torch.diag_embed(upper.mT.movedim(1, -1), offset=-1, dim1=1, dim2=3)
            self.factor, failures = torch.linalg.cholesky_ex(blocks.reshape(batch, count * n, count * n))
            self.definite: Tensor = failures == 0
            return
        if count % 2 == 0:
            eye = torch.eye(n, dtype=diagonal.dtype, device=diagonal.device)
            diagonal = torch.cat([diagonal, eye.expand(batch, 1, n, n)], 1)
            upper = pad(upper, (0, 0, 0, 0, 0, 1))
        self.factor, failures = torch.linalg.cholesky_ex(diagonal[:, 0::2])
        self.before = forward(self.factor[:, :-1], upper[:, 0::2])
        self.after = forward(self.factor[:, 1:], upper[:, 1::2].mT)
        self.rest = Chain(
            diagonal[:, 1::2] - self.before.mT @ self.before - self.after.mT @ self.after,
            -self.after[:, :-1].mT @ self.before[:, 1:],
        )
        self.definite = self.rest.definite & (failures == 0).all(1)

    def solve(self, right: Tensor) -> Tensor:
        """`(B, N, n, 1) -> (B, N, n, 1)`."""
        if self.rest is None:
            return backward(self.factor, forward(self.factor, right.flatten(1, 2))).reshape(right.shape)
        count = right.shape[1]
        right = pad(right, (0, 0, 0, 0, 0, 1 - count % 2))
        even = forward(self.factor, right[:, 0::2])
        odd = self.rest.solve(right[:, 1::2] - self.before.mT @ even[:, :-1] - self.after.mT @ even[:, 1:])
        even[:, :-1] -= self.before @ odd
        even[:, 1:] -= self.after @ odd
        solution = torch.empty_like(right)
        solution[:, 0::2], solution[:, 1::2] = backward(self.factor, even), odd
        return solution[:, :count]
