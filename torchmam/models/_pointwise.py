"""Coefficients of a one-dimensional diffusion: numbers or functions, on an interval."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmam._checks import as_number
from torchmam._errors import InputError
from torchmam.models._base import Parameters
from torchmam.models._callables import UserFunction


class Coefficient(UserFunction):
    """A number, or a function that acts entry by entry. Its value has the shape of its last argument."""

    def __init__(self, value: Any, role: str, parameters: tuple[str, ...]) -> None:
        if not callable(value):
            as_number(value, f"{role}, if not a function,")
        super().__init__(value if callable(value) else lambda *_: value, role, parameters)

    def __call__(self, p: Parameters, *arguments: Tensor) -> Tensor:
        value, like = super().__call__(p, *arguments), arguments[-1]
        if not isinstance(value, Tensor | float | int):
            raise InputError(f"{self.role} must return a tensor, not {type(value).__name__}")
        value = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        if value.shape not in ((), like.shape) and (*value.shape, 1) != like.shape:
            raise InputError(f"{self.role} returned shape {tuple(value.shape)}, not {tuple(like.shape)}")
        return value.reshape(like.shape) if value.ndim else value.expand(like.shape)


def as_interval(interval: Any) -> tuple[float, float]:
    try:
        low, high = interval
    except (TypeError, ValueError) as error:
        raise InputError(f"interval must be a pair (low, high), not {interval!r}") from error
    low = as_number(low, "the interval's lower end")
    return low, as_number(high, "the interval's upper end", above=low)
