"""The inverse of `H_pp` at each Gauss point: the momentum that a change of velocity takes."""

from __future__ import annotations

import copy
import math
from typing import Protocol

import torch
from torch import Tensor

from torchmam._numerics.dense import apply, forward


class Compliance(Protocol):
    @property
    def concave(self) -> Tensor | None:
        """Where `H_pp` is not positive definite, if that is known."""

    def __call__(self, vectors: Tensor) -> Tensor:
        """`(B, E, Q, n) -> (B, E, Q, n)`."""

    def select(self, rows: Tensor) -> Compliance:
        """For some members."""


class Cholesky:
    """From the blocks `noise (B, E, Q, n, n)`.

    Attributes:
        root: `G` with `G^T G = noise^-1`, or NaN. Additive noise needs one, not one for each point.
    """

    def __init__(self, noise: Tensor) -> None:
        first = noise.flatten(0, -3)[0]
        factor, failures = torch.linalg.cholesky_ex(first if (noise == first).all() else noise)
        root = forward(factor, torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device))
        self.concave = failures > 0
        self.root = root.masked_fill_(self.concave[..., None, None], math.nan)

    def __call__(self, vectors: Tensor) -> Tensor:
        if self.root.ndim == 2:
            return vectors @ self.root.mT @ self.root
        return apply(self.root.mT, apply(self.root, vectors))

    def select(self, rows: Tensor) -> Cholesky:
        chosen = copy.copy(self)
        if self.root.ndim > 2:
            chosen.root, chosen.concave = self.root[rows], self.concave[rows]
        return chosen
