"""Calling a user's function with the parameters that it names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._base import Parameters


class UserFunction:
    """`function(*tensors, **parameters)`, given only the parameters that its signature takes."""

    def __init__(self, function: Callable[..., Any], role: str, parameters: Iterable[str]) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not {type(function).__name__}")
        self.function = function
        self.takes = _accepted(function, tuple(parameters))

    def __call__(self, p: Parameters, *arguments: Any) -> Tensor:
        return self.function(*arguments, **{name: p[name] for name in self.takes})


def check_all_used(parameters: Iterable[str], *functions: UserFunction) -> None:
    """Refuse a parameter that no function reads: a scan over it would silently change nothing."""
    for name in parameters:
        if not any(name in function.takes for function in functions):
            raise InputError(f"parameter {name!r} is not an argument of any of the model's functions")


def _accepted(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[str, ...]:
    if not names:
        return ()
    try:
        signature = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # a built-in, which takes no parameters of ours
        return ()
    if any(argument.kind is argument.VAR_KEYWORD for argument in signature.values()):
        return names
    return tuple(name for name in names if name in signature)
