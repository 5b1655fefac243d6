"""Uniform stable states of models whose uniform drift is a polynomial."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmam._checks import as_number
from torchmam.models._base import Value


def uniform_states(drift: Sequence[Value], size: int, *, lowest: float = -np.inf) -> dict[str, Tensor]:
    """The stable roots of `drift[0] + drift[1] x + ...`: "low" and "high", or "only" if there is one."""
    polynomial = np.polynomial.Polynomial([as_number(c, "a coefficient") for c in drift]).trim()
    slope = polynomial.deriv()
    roots = sorted(root.real for root in map(complex, polynomial.roots()) if root.imag == 0)
    # Rounding splits a double root by about 1e-8, which must not pass for a stable state.
    margin = 1e-7 * np.abs(slope.coef).max()
    stable = [root for root in roots if slope(root) < -margin and root >= lowest - 1e-12]
    names = ("low", "high") if len(stable) == 2 else ("only",)
    return {
        name: torch.full((size,), max(root, lowest), dtype=torch.float64, device="cpu")
        for name, root in zip(names, stable, strict=False)
    }
