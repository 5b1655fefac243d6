"""Derivatives by autograd, which are zero where it has found no dependence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def pullback(
    output: Tensor, inputs: Sequence[Tensor], vectors: Tensor | None = None, **options: Any
) -> tuple[Tensor, ...]:
    """`vectors` times the Jacobian by each input, or the gradients of a scalar. `options` are autograd's."""
    if not output.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(output, inputs, vectors, materialize_grads=True, **options)
