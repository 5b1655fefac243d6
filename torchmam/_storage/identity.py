"""Telling whether a stored file was written for the model at hand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmam.models._base import Model

_PROBES = 3


def model_identity(model: Model, start: Tensor, end: Tensor) -> dict[str, Any]:
    """The parameters, and `H` at a few points near the line from `start (n,)` to `end`.

    A user's function can change while its name and parameters stay, so only its values identify it.
    """
    index = torch.arange(1, _PROBES * len(start) + 1, dtype=start.dtype, device=start.device)
    first, second, third = ((index * root**0.5).frac().reshape(_PROBES, -1) for root in (2, 3, 5))
    with torch.no_grad():
        phi = torch.lerp(start, end, first) + 0.05 * (end - start).abs().max() * second
        return {"parameters": dict(model.parameters), "probes": model.hamiltonian(phi, 0.1 * third)}


def same(stored: Any, wanted: Any) -> bool:
    """Whether two nests of numbers agree, up to the rounding by which devices and releases differ."""
    if isinstance(wanted, Mapping):
        keys_agree = isinstance(stored, Mapping) and stored.keys() == wanted.keys()
        return keys_agree and all(same(stored[name], part) for name, part in wanted.items())
    if isinstance(wanted, list | tuple):
        return isinstance(stored, tuple) and len(stored) == len(wanted) and all(map(same, stored, wanted))
    if not isinstance(wanted, Tensor | float) or not isinstance(stored, Tensor | float):
        return type(stored) is type(wanted) and stored == wanted
    a, b = (torch.as_tensor(x, dtype=torch.float64, device="cpu").detach() for x in (stored, wanted))
    floor = 1e-12 * b.nan_to_num(0.0, 0.0, 0.0).abs().sum().item()
    return a.shape == b.shape and torch.allclose(a, b, rtol=1e-7, atol=floor, equal_nan=True)
