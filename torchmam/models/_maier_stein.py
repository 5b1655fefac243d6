"""The Maier-Stein model."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam.models._base import Parameters, Value
from torchmam.models._langevin import Langevin


class MaierStein(Langevin):
    """Drift `(x - x^3 - beta x y^2, -(1 + x^2) y)` and unit noise. It is a gradient at `beta = 1`."""

    _size = 2
    _names = ("x", "y")

    def __init__(self, *, beta: Value = 10.0) -> None:
        super().__init__({"beta": beta})

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        xx, yy = (phi * phi).unbind(-1)
        return phi * torch.stack([1 - xx - p["beta"] * yy, -1 - xx], -1)

    def _known_states(self) -> dict[str, Tensor]:
        low, high = torch.tensor([[-1.0, 0.0], [1.0, 0.0]], dtype=torch.float64, device="cpu")
        return {"low": low, "high": high}
