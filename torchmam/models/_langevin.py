"""Models driven by Gaussian noise, which can be simulated step by step."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._base import Constant, Model, Parameters

Normal = Callable[[tuple[int, ...]], Tensor]  # independent standard normal numbers, of any shape


class Langevin(Model):
    """`dX = velocity(X) dt + sqrt(eps) noise`. The noise is white unless a subclass says otherwise."""

    _variance = 1.0

    @abstractmethod
    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        """The drift, `(..., n) -> (..., n)`."""

    def _stated_drift(self, phi: Tensor, p: Parameters) -> Tensor:
        return self._velocity(phi, p)

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        total = (theta * self._velocity(phi, p).add(theta, alpha=0.5 * self._variance)).sum(-1)
        return total if self._weight == 1.0 else total * self._weight

    def _noise_increment(self, phi: Tensor, normal: Normal, p: Parameters) -> Tensor:
        """The noise over unit time at `eps = 1`, for each of the states `(runs, n)`."""
        return normal(phi.shape) * math.sqrt(self._variance / self._weight)


def fixed_sigma(given: Any, values: Tensor) -> Constant:
    """From the checked `values` of what the user has `given`, unless that is a tensor to be trained."""
    if not values.any():
        raise InputError("sigma is zero, so there is no noise to drive a transition")
    return Constant(given if isinstance(given, Tensor) and given.requires_grad else values)
