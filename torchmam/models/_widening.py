"""Running a user's float32 function in the precision, and on the device, of its argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmam._checks import trackable

_NARROWING = (Tensor.float, Tensor.half, Tensor.bfloat16)


class Widening(TorchFunctionMode):
    """Hands every torch operation copies of its tensors that match `like`.

    Unlike converting a module, this leaves the user's objects alone, reaches tensors and networks that a
    function closes over, and keeps the copies in the graph, so that gradients reach the originals.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.needed = False  # whether anything had to be changed
        self._dtype, self._device = like.dtype, like.device
        # One copy each, so that a write in place is seen by later reads. Holding the original pins its id.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in _NARROWING:
            self.needed = True
            return args[0].to(self._device, self._dtype)
        keywords = {name: self.widen(value) for name, value in (kwargs or {}).items()}
        return func(*self.widen(args), **keywords)

    def widen(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self.widen(item) for item in value)
        if isinstance(value, torch.dtype) and value.is_floating_point and value != self._dtype:
            self.needed = True
            return self._dtype
        if not isinstance(value, Tensor):
            return value
        dtype = self._dtype if value.is_floating_point() else value.dtype
        if (value.dtype, value.device) == (dtype, self._device) and not value.is_inference():
            return value
        self.needed = True
        if id(value) not in self._copies:
            self._copies[id(value)] = (value, trackable(value).to(self._device, dtype))
        return self._copies[id(value)][1]
