"""Interacting particles in one dimension, as a density on a grid."""

from __future__ import annotations

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchmam._checks import as_count
from torchmam._errors import InputError
from torchmam.models._base import Constant, Model, Parameters
from torchmam.models._callables import check_all_used
from torchmam.models._grid import Grid
from torchmam.models._pointwise import Coefficient, as_interval

_PINNED = 1e-7  # of the fastest rate
_GAUSS = (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3))


class McKeanVlasov(Model):
    """`dX_i = (drift(X_i) + mean_j kernel(X_i, X_j)) dt + sigma(X_i) dW_i`, with `eps = 1 / N`.

    A state is the density at `coordinates`, with integral 1, and an action is per particle. Particles hop
    between cells at the rates of Scharfetter and Gummel. This keeps mass and positivity, and puts a
    gradient system in detailed balance with its Gibbs weights, so that a coarse grid gives its barriers.

    Args:
        drift, kernel, sigma: numbers, or functions `drift(x)`, `kernel(x, y)` and `sigma(x)` of positions.
        interval: `(low, high)`.
        points: the number of cells.
        boundary: "neumann" for reflecting walls, or "periodic".
        parameters: named values, passed as keywords to the functions that take them.
    """

    _positive = True
    _names = ("density",)
    _grid: Grid

    def __init__(
        self,
        drift: Any,
        kernel: Any,
        sigma: Any = 1.0,
        *,
        interval: tuple[float, float],
        points: int = 32,
        boundary: Literal["periodic", "neumann"] = "neumann",
        parameters: Parameters | None = None,
    ) -> None:
        low, high = as_interval(interval)
        self._size = as_count(points, "points", at_least=3)
        self._grid = grid = Grid((self._size,), (high - low,), boundary)
        names = tuple(parameters or ())
        self._drift, self._kernel = Coefficient(drift, "drift", names), Coefficient(kernel, "kernel", names)
        self._sigma = Coefficient(sigma, "sigma", names)
        check_all_used(names, self._drift, self._kernel, self._sigma)
        x = low + grid.coordinates(torch.zeros((), dtype=torch.float64, device="cpu"))[0]
        bonds = x if boundary == "periodic" else x[:-1]
        self._cells = Constant(x)
        self._between = Constant(torch.stack([bonds + share * grid.cell_volume for share in _GAUSS]))
        super().__init__(parameters)

    @property
    def coordinates(self) -> tuple[Tensor]:
        """The positions of the cells, as the one entry of a tuple."""
        return (self._cells.value.clone(),)

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        if phi.shape[-1] != self._size:
            raise InputError(f"a density on this grid has {self._size} values, not {phi.shape[-1]}")
        diffusivity, own, mutual = self._coefficients(phi, p)
        bias = own + phi @ mutual
        left, right = self._sides(diffusivity * phi)
        before, after = self._sides(theta)
        step = after - before
        hops = torch.expm1(step) * _bernoulli(bias) * (left * torch.exp(bias) - right * torch.exp(-step))
        return hops.sum(-1) / self._weight

    def _coefficients(self, like: Tensor, p: Parameters) -> tuple[Tensor, Tensor, Tensor]:
        """`D` in each cell, and each bond's integral of force over `D`, as `own + density @ mutual`."""
        x, between, dx = self._cells.like(like), self._between.like(like), self._weight
        weights = dx / self._sigma(p, between) ** 2
        kernel = self._kernel(p, *torch.broadcast_tensors(between, x[:, None, None]))
        own = (weights * self._drift(p, between)).sum(0)
        return 0.5 * self._sigma(p, x) ** 2, own, (dx * weights * kernel).sum(1)

    def _sides(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """The values to the left and right of each bond."""
        if self._grid.boundary == "periodic":
            return field, field.roll(-1, -1)
        return field[..., :-1], field[..., 1:]

    def _check_parameters(self, p: Parameters) -> None:
        diffusivity, own, mutual = self._coefficients(self._cells.value, p)
        if not (diffusivity > 0).all() or not all(
            part.isfinite().all() for part in (diffusivity, own, mutual)
        ):
            raise InputError("drift, kernel and sigma must be finite on the interval, and sigma never zero")

    def _conserved(self) -> Tensor:
        return torch.ones_like(self._cells.value).unsqueeze(0)

    @torch.no_grad()
    def _known_states(self) -> dict[str, Tensor]:
        """Densities that are stationary in the force which they themselves exert, by rising mean position.

        The unknown is the bias of each bond, from which even the far tails follow to full precision.
        """
        x = self._cells.value
        diffusivity, own, mutual = self._coefficients(x, self._parameters)
        coupled = _SelfConsistency(diffusivity, own, mutual, self._weight)
        # With no preferred place on a ring, every shift of a density is stationary too.
        slides = self._grid.boundary == "periodic" and all(
            torch.allclose(
                part,
                part.roll([1] * part.ndim, list(range(part.ndim))),
                1e-9,
                1e-12 * part.abs().max().item(),
            )
            for part in (diffusivity, own, mutual)
        )
        found: list[Tensor] = []
        for density in coupled.solve():
            shapes = [torch.fft.rfft(x).abs() / len(x) if slides else x for x in (density, *found)]
            is_new = all((shapes[0] - other).abs().sum() * self._weight > 1e-6 for other in shapes[1:])
            if is_new and self._is_stable(density, slides):
                found.append(density)
        if found and found[0].min() < 1e-300:
            raise InputError("the density underflows at the ends of the interval; narrow it")
        found.sort(key=lambda density: float(density @ x))
        names = {1: ["only"], 2: ["low", "high"]}.get(
            len(found), [f"state{i + 1}" for i in range(len(found))]
        )
        return dict(zip(names, found, strict=True))

    def _is_stable(self, density: Tensor, slides: bool) -> bool:
        with torch.enable_grad():
            copies = density.repeat(len(density), 1).requires_grad_()
            (jacobian,) = torch.autograd.grad(self.drift(copies).trace(), copies)
        root = density.clamp_min(1e-300).sqrt()  # in this scaling a gradient system is nearly symmetric
        growth = torch.linalg.eigvals((jacobian * root / root.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)).real
        if (
            slides and density.max() > (1 + 1e-6) * density.min()
        ):  # the grid makes its shift only nearly neutral
            return int((growth > -_PINNED * growth.abs().max()).sum()) == 2 and bool(
                growth.max() < _PINNED * growth.abs().max()
            )
        return int((growth > -1e-12 * growth.abs().max()).sum()) == 1  # the one neutral mode is the mass


class _SelfConsistency:
    """The equation `bias = own + stationary(bias) @ mutual`."""

    def __init__(self, diffusivity: Tensor, own: Tensor, mutual: Tensor, dx: float) -> None:
        self._diffusivity, self._own, self._mutual, self._dx = diffusivity, own, mutual, dx

    def solve(self) -> Tensor:
        """The densities reached from a point mass in each cell, and from an even spread."""
        bias = self._own + torch.cat([self._mutual, self._mutual.mean(0, keepdim=True)]) / self._dx
        for _ in range(100):
            bias = bias - 0.3 * self._residual(bias)
        for _ in range(30):
            residual = self._residual(bias)
            settled = residual.abs().amax(-1) < 1e-13 * (1 + bias.abs().amax(-1))
            if settled.all():
                break
            nudges = 1e-6 * torch.eye(len(self._own), dtype=bias.dtype, device=bias.device)
            jacobian = (self._residual(bias.unsqueeze(1) + nudges) - residual.unsqueeze(1)).mT / 1e-6
            bias = bias - torch.linalg.solve_ex(jacobian, residual.unsqueeze(-1))[0].squeeze(-1)
        return self._stationary(bias[settled])

    def _residual(self, bias: Tensor) -> Tensor:
        return bias - self._own - self._stationary(bias) @ self._mutual

    def _stationary(self, bias: Tensor) -> Tensor:
        """The density with the same flux through every bond: none, between walls."""
        level = torch.nn.functional.pad(bias.cumsum(-1), (1, 0))
        if bias.shape[-1] == len(self._diffusivity):  # a ring: sum the resistance of the bonds ahead
            level, turn = level[..., :-1], level[..., -1:, None]
            resistance = -(level + bias) - _bernoulli(bias).log()
            behind = torch.ones_like(self._mutual).tril(-1)
            level = level + (resistance.unsqueeze(-2) - behind * turn).logsumexp(-1)
        return (level - self._diffusivity.log()).softmax(-1) / self._dx


def _bernoulli(a: Tensor) -> Tensor:
    """`a / (exp(a) - 1)`, with two good derivatives at zero."""
    small, square = a.abs() < 0.03, a * a
    safe = torch.where(small, 1.0, a)
    return torch.where(small, 1 - 0.5 * a + square * (1 / 12 - square / 720), safe / torch.expm1(safe))
