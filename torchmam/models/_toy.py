"""The two-variable model of the paper's first figure."""

from __future__ import annotations

from torch import Tensor

from torchmam.models._base import Parameters, Value
from torchmam.models._langevin import Langevin
from torchmam.models._uniform import uniform_states


class Toy(Langevin):
    """Drift `(f(x, y), f(y, x))` with `f = D (y - x) + x - x^3 + h + nu (x - y)^2`, and unit noise."""

    _size = 2
    _names = ("x", "y")

    def __init__(self, *, nu: Value = 0.5, diffusivity: Value = 0.5, h: Value = -0.1) -> None:
        super().__init__({"nu": nu, "diffusivity": diffusivity, "h": h})

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        gap = phi.flip(-1) - phi
        return gap * (p["diffusivity"] + p["nu"] * gap) + phi * (1 - phi * phi) + p["h"]

    def _known_states(self) -> dict[str, Tensor]:
        return uniform_states((self._parameters["h"], 1, 0, -1), 2)
