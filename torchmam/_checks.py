"""Turning what users pass into numbers and tensors, with errors that name the argument."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._errors import InputError


def as_tensor(value: Any, name: str) -> Tensor:
    """A finite float64 tensor. A tensor keeps its device and its autograd history."""
    try:
        if isinstance(value, Tensor):
            tensor = trackable(value)
        elif _holds_tensor(value):
            parts = [as_tensor(item, name) for item in value]
            device = next((part.device for part in parts if not part.is_cpu), parts[0].device)
            tensor = torch.stack([part.to(device) for part in parts])
        else:
            array = np.array(value)
            tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a number or a regular array of numbers, not {value!r}") from error
    if tensor.is_complex():
        raise InputError(f"{name} must be real, not complex")
    tensor = tensor.to(torch.float64)
    if not torch.isfinite(tensor).all():
        raise InputError(f"{name} holds NaN or infinity")
    return tensor


def _holds_tensor(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(isinstance(v, Tensor) or _holds_tensor(v) for v in value)


def trackable(tensor: Tensor) -> Tensor:
    """The tensor, or a copy if it was made under `inference_mode`, since autograd refuses those."""
    if not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        return tensor.detach().clone()


@contextlib.contextmanager
def autograd_allowed() -> Iterator[None]:
    """`inference_mode` becomes `no_grad`, which the code that takes derivatives of H can lift."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def as_number(value: Any, name: str, *, above: float | None = None, at_least: float | None = None) -> float:
    """A finite float, within the bound if one is given."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {'NaN' if math.isnan(number) else number}")
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}")
    if at_least is not None and number < at_least:
        limit = "must not be negative" if at_least == 0 else f"must be at least {at_least:g}"
        raise InputError(f"{name} {limit}, but it is {number:g}")
    return number


def as_count(value: Any, name: str, *, at_least: int = 1) -> int:
    """A whole number."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number of at least {at_least}, not {value!r}")
    return int(value)


def as_device(device: str | torch.device | None, default: torch.device | None = None) -> torch.device:
    """The device to work on: `None` keeps `default`, and "auto" takes CUDA when there is one."""
    if device is None:
        return default or torch.device("cpu")
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"unknown device {device!r}; use auto, cpu, cuda or cuda:N") from error
    if chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device {device} is not supported; use auto, cpu, cuda or cuda:N")
    if chosen.type == "cuda" and not torch.cuda.is_available():
        raise InputError(f"device {device} was asked for, but CUDA is not available; use device=cpu or auto")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {device} was asked for, but CUDA has {torch.cuda.device_count()} devices")
    return chosen
