"""An asymptotic law, `prefactor * noise**power * exp(-action / noise)`."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmam._checks import as_tensor
from torchmam._errors import InputError, TorchmamWarning
from torchmam._problem.result import Result

Condition = tuple[float, float, str]  # the least and the greatest noise, and what goes wrong outside them


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Rate:
    """`prefactor * noise**power * exp(-action / noise)`, where `noise` is eps, or 1 / Omega.

    Call it with a `noise` or a `size`, one or several. Its relative error is of first order in the noise, and
    it warns at a noise for which that error is known to be large.

    Attributes:
        action, prefactor: scalar tensors. If the event is impossible they are infinite and zero.
        error_estimate: the relative error of `prefactor`.
        converged, message: whether that is below the tolerance, and why not.
        routes: the routes of equal action that were added. For a nucleus that slides, its sites.
        warnings: why the law may fail at any noise of practical interest, or the route may not be the lowest.
        conditions: each a least and a greatest noise, and what goes wrong outside them.
        path: the minimum action path.
    """

    action: Tensor
    prefactor: Tensor
    power: float
    error_estimate: float
    converged: bool
    routes: int = 1
    message: str = ""
    warnings: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()
    path: Result | None = None
    seconds: float = 0.0

    def __call__(self, noise: Any = None, *, size: Any = None) -> Tensor:
        """Per unit of the model's time."""
        return self._log(self._checked(noise, size)).exp()

    def log(self, noise: Any = None, *, size: Any = None) -> Tensor:
        """The natural logarithm, which stays finite where the rate itself underflows."""
        return self._log(self._checked(noise, size))

    def waiting_time(self, noise: Any = None, *, size: Any = None) -> Tensor:
        """The mean wait, in the model's unit of time. Its logarithm is `-log(noise)`."""
        return (-self._log(self._checked(noise, size))).exp()

    def doubts(self, noise: Any = None, *, size: Any = None) -> tuple[str, ...]:
        """Why the law does not hold at this noise. Empty if no reason is known."""
        values = as_noise(noise, size)
        low, high = values.min().item(), values.max().item()
        doubts = [] if self.converged else [self.message]
        for least, most, reason in self.conditions:
            if high > most:
                doubts.append(f"at a noise of {high:.3g}, above {most:.3g}, {reason}" if most else reason)
            elif low < least:
                doubts.append(f"at a noise of {low:.3g}, below {least:.3g}, {reason}")
        return tuple(doubts)

    @property
    def _noise_range(self) -> tuple[float, float]:
        """Where every condition holds."""
        least = max((condition[0] for condition in self.conditions), default=0.0)
        return least, min((condition[1] for condition in self.conditions), default=math.inf)

    def _checked(self, noise: Any, size: Any) -> Tensor:
        if doubts := self.doubts(noise, size=size):
            warn_unreliable("; ".join(doubts))
        return as_noise(noise, size)

    def _log(self, noise: Tensor) -> Tensor:
        noise = noise.to(self.action.device)
        return log_law(self.action, self.prefactor, self.power, noise)

    def __repr__(self) -> str:
        return (
            f"Rate(action={self.action.item():.9g}, prefactor={self.prefactor.item():.6g}, "
            f"power={self.power:g}, error_estimate={self.error_estimate:.1e}, converged={self.converged}"
            + f", warnings={list(self.warnings)}" * bool(self.warnings)
            + ")"
        )


def warn_unreliable(reason: str) -> None:
    warnings.warn(f"the law for the rate is unreliable: {reason}", TorchmamWarning, stacklevel=4)


def log_law(action: Tensor, prefactor: Tensor, power: Tensor | float, noise: Tensor) -> Tensor:
    return torch.log(prefactor) + power * torch.log(noise) - action / noise


def as_noise(noise: Any, size: Any = None) -> Tensor:
    if (noise is None) == (size is None):
        raise InputError("give either the noise (eps, or 1 / Omega) or the size (Omega, or 1 / eps)")
    name = "noise" if size is None else "size"
    values = as_tensor(noise if size is None else size, name)
    if values.numel() == 0 or not (values > 0).all():
        raise InputError(f"{name} must be one or more numbers greater than 0")
    return values if size is None else 1 / values
