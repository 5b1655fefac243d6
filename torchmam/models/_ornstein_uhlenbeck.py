"""The Ornstein-Uhlenbeck process."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._checks import as_number
from torchmam.models._base import Parameters, Value
from torchmam.models._langevin import Langevin


class OrnsteinUhlenbeck(Langevin):
    """`dX = -zeta X dt + sqrt(eps) dW`, whose action has a closed form for any ends and duration."""

    _size = 1
    _names = ("x",)

    def __init__(self, *, zeta: Value = 1.0) -> None:
        super().__init__({"zeta": zeta})

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        return -p["zeta"] * phi

    def _check_parameters(self, p: Parameters) -> None:
        as_number(p["zeta"], "the rate zeta", above=0)

    def _known_states(self) -> dict[str, Tensor]:
        return {"only": torch.zeros(1, dtype=torch.float64, device="cpu")}
