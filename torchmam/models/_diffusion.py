"""A model from the user's own stochastic differential equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchmam._checks import as_tensor
from torchmam.models._base import Constant, Model, Parameters
from torchmam.models._callables import UserFunction


class Diffusion(Model):
    """`dX = drift(X) dt + sqrt(eps) sigma dW`, so that `H = drift . theta + |sigma^T theta|^2 / 2`."""

    def __init__(
        self, drift: Callable[..., Tensor], sigma: Any = 1.0, *, parameters: Parameters | None = None
    ) -> None:
        super().__init__(parameters)
        self._drift = UserFunction(drift, "drift", self._parameters)
        self._sigma = Constant(as_tensor(sigma, "sigma"))

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        sigma = self._sigma.like(phi)
        push = theta @ sigma if sigma.ndim == 2 else theta * sigma
        return (self._drift(p, phi) * theta).sum(-1) + 0.5 * (push * push).sum(-1)
