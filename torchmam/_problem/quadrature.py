"""Integrals along a path, from which the derivatives of its action follow."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Quadrature(NamedTuple):
    """A rule for time integrals along a path: `∫f dt = sum(dt * f(phi, theta))`."""

    phi: Tensor  # (Q, n)
    theta: Tensor  # (Q, n), in the model's inner product
    dt: Tensor  # (Q,)


def combined(rules: Iterable[Quadrature | None]) -> Quadrature | None:
    """The sum of those that there are."""
    given = [rule for rule in rules if rule is not None]
    return Quadrature(*map(torch.cat, zip(*given, strict=True))) if given else None
