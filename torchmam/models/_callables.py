"""Calling a user's function with the parameters that it names."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchmam._errors import InputError, is_out_of_memory
from torchmam.models._base import Parameters
from torchmam.models._widening import Widening

_TIMES = frozenset(("t", "time"))
_UNLIKE = 37  # more points than variables, in a batch whose length no other axis is likely to have


class UserFunction:
    """`function(*tensors, **parameters)`, given only the parameters that its signature takes."""

    def __init__(self, function: Callable[..., Any], role: str, parameters: Iterable[str]) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not {type(function).__name__}")
        _check_deterministic(function, role)
        self.function, self.role = function, role
        self._native: set[tuple[torch.dtype, torch.device]] = set()  # where it runs with no widening
        self.takes = _accepted(function, tuple(parameters))
        # The arguments that the model must fill in, since they have no default and are no parameters.
        self.positional = [
            name
            for name, argument in _signature(function).items()
            if argument.kind <= argument.POSITIONAL_OR_KEYWORD
            and argument.default is argument.empty
            and (name not in self.takes or argument.kind is argument.POSITIONAL_ONLY)
        ]

    def __call__(self, p: Parameters, *arguments: Any) -> Tensor:
        """The first argument is a tensor, or a tuple of them, and sets the precision and the device."""
        like = arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]
        keywords = {name: v.to(like) if isinstance(v := p[name], Tensor) else v for name in self.takes}
        if (like.dtype, like.device) in self._native:
            return self.function(*arguments, **keywords)
        widening = Widening(like)
        try:
            with widening:
                value = self.function(*arguments, **keywords)
        except RuntimeError as error:
            if "same dtype" not in str(error):
                raise
            raise InputError(
                f"{self.role} holds float32 weights in compiled code; call .double() on it"
            ) from error
        value = widening.widen(value)
        if not widening.needed:
            self._native.add((like.dtype, like.device))
        return value


def check_all_used(parameters: Iterable[str], *functions: UserFunction) -> None:
    """Refuse a parameter that no function reads: a scan over it would silently change nothing."""
    for name in parameters:
        if not any(name in function.takes for function in functions):
            raise InputError(f"parameter {name!r} is not an argument of any of the model's functions")


def gathered(value: Any, x: Tensor, role: str) -> Tensor:
    """A function's value at `x (..., n)` as one tensor. A tuple lists columns, a nested one matrix rows."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, float | int):
        return x.new_full((), value)
    if not isinstance(value, tuple | list) or not value:
        raise InputError(f"{role} must return a tensor, made by torch operations, not {type(value).__name__}")
    batch = x.shape[:-1]
    parts = [gathered(part, x, role) for part in value]
    parts = [part.expand(batch) if part.ndim == 0 else part for part in parts]
    if len({part.shape for part in parts}) > 1 or parts[0].shape[: len(batch)] != batch:
        raise InputError(f"{role} must give one value per point in each entry; write x[..., 0], not x[0]")
    return torch.stack(parts, len(batch))


def _check_deterministic(function: Callable[..., Any], role: str) -> None:
    for layer in function.modules() if isinstance(function, torch.nn.Module) else ():
        kind = type(layer).__name__
        if layer.training and ("Dropout" in kind or "BatchNorm" in kind):
            raise InputError(f"{role} has a {kind} layer in training mode; call .eval() on the module first")


def _accepted(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[str, ...]:
    signature = _signature(function)
    if any(argument.kind is argument.VAR_KEYWORD for argument in signature.values()):
        return names
    return tuple(name for name in names if name in signature)


def _signature(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # a built-in, which takes no parameters of ours
        return {}


class InTime:
    """A user's `function(x, t)`, called with states `(N, n + 1)` whose last variable is the time.

    `t` is a column `(N, 1)` if the function can take one, as `x + sin(t)` needs, and else `(N,)`, as
    `x[..., 0] + sin(t)` does. With the wrong one, the value gains an axis of length `N` or cannot be stacked.
    """

    def __init__(self, function: UserFunction, period: float | None) -> None:
        if function.positional[:1] and function.positional[0] in _TIMES and len(function.positional) > 1:
            raise InputError(f"{function.role} must take the state first: write {function.role}(x, t)")
        self.function, self.reads_time = function, takes_time(function, period)
        self._column: bool | None = None

    def __call__(self, p: Parameters, x: Tensor) -> Any:
        if not self.reads_time:
            return self.function(p, x[:, :-1])
        if self._column is None:
            self._column = self._takes_column(p, x[:1].detach().repeat(x.shape[-1] + _UNLIKE, 1))
        return self.function(p, x[:, :-1], x[:, -1:] if self._column else x[:, -1])

    def _takes_column(self, p: Parameters, x: Tensor) -> bool:
        try:
            value = gathered(self.function(p, x[:, :-1], x[:, -1:]), x, self.function.role)
        except (RuntimeError, InputError) as error:
            if is_out_of_memory(error):
                raise
            return False
        return value.shape.count(len(x)) < 2


def takes_time(function: UserFunction, period: float | None) -> bool:
    """With no period only its name shows a time, since any other argument may be a forgotten parameter."""
    if period is None:
        return len(function.positional) > 1 and not _TIMES.isdisjoint(function.positional[:2])
    rest = list(_signature(function.function))[1:2]
    return len(function.positional) > 1 or (bool(rest) and rest[0] in _TIMES - set(function.takes))
