"""A model from the user's own Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchmam.models._base import Model, Parameters
from torchmam.models._callables import UserFunction, check_all_used


class Hamiltonian(Model):
    """Any `h(phi, theta)`: `(..., n), (..., n) -> (...)`, convex in `theta`, with `h(phi, 0) = 0`.

    Args:
        h: written with torch operations, so that autograd can differentiate it twice.
        parameters: named values, passed to `h` as keywords. They can be scanned and differentiated.
        positive: the variables are concentrations; paths stay at or above zero.
    """

    _runs_user_code = _free_noise = True

    def __init__(
        self, h: Callable[..., Tensor], *, parameters: Parameters | None = None, positive: bool = False
    ) -> None:
        super().__init__(parameters)
        self._function = UserFunction(h, "h", self._parameters)
        self._positive = positive
        check_all_used(self._parameters, self._function)

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        return self._function(p, phi, theta)
