"""What stands in for the Jacobian of a system that is too large to form it."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.modes import Axes, Coordinates
from torchmam._dynamics.resolvent import Resolvent
from torchmam._dynamics.seeded import seeded_normal
from torchmam._dynamics.spectra import Spectra, measure, responses
from torchmam._dynamics.system import MOST_DENSE, System
from torchmam.models._base import Model

_PROBES = 8  # random pushes that give each variable's rate where no Jacobian is formed
_STIFF = 25.0  # the fastest rate over the slowest
_AXES: weakref.WeakKeyDictionary[Model, tuple[Tensor, ...]] = weakref.WeakKeyDictionary()


class Preconditioner:
    """A diagonal `R` above the Jacobian near `marks (B, K, n)`: in Fourier modes if there is a grid, and
    else in the Jacobian's singular vectors, or for very many variables in those themselves.

    Attributes:
        rate, noise: `(B, 1, m)`, of each mode of `basis`.
        stiff: whether it needed the singular vectors. They turn along a path, so it then fits only roughly.
    """

    def __init__(self, system: System, marks: Tensor) -> None:
        self.stiff = False
        if system.on_grid or system.dense:
            self.basis, rate, noise = measure(system, marks, torch.zeros_like(marks), own_axes=False)
        elif system.width > MOST_DENSE:
            self.basis, rate, noise = by_variable(system, marks)
        else:
            members = [_singular_axes(system.select([row]), marks[row, None]) for row in range(len(marks))]
            axes, dual, rate, noise = map(torch.stack, zip(*members, strict=True))
            self.basis = Axes(axes, dual)
            self.stiff = bool(rate.max() > _STIFF * rate.min())
            if not self.stiff:  # the change of basis would cost more than it saves
                least = 0.5 * rate.amax(-1, keepdim=True)
                self.basis, rate, noise = by_variable(system, marks)
                rate = rate.maximum(least)
        self.rate = rate.maximum(1e-12 * rate.amax(-1, keepdim=True)).clamp_min(1e-100).unsqueeze(1)
        self.noise = noise.unsqueeze(1)
        self._waves: list[Resolvent] = []
        if system.on_grid and (grid := system.grid) is not None:
            self._waves = [Resolvent(system.select([row]), grid, own[None]) for row, own in enumerate(marks)]
        self._totals = None if system.laws is None else torch.linalg.qr(system.laws.mT)[0]

    def solve(self, vectors: Tensor) -> Tensor:
        """`R^-1 vectors`, for `(B, K, n)`, without what would change a conserved total."""
        return self._inverse(vectors)

    def shifted(self, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies vectors `(B, K, n)` by `(1 + R / shift)^-1`, with a `shift (B, K, 1)` for each."""
        if not self._waves:
            return self._filter([shift / (shift + self.rate)])
        return self._filter(
            [own / (own + waves.rate) for own, waves in zip(shift.unsqueeze(-1), self._waves, strict=True)]
        )

    @cached_property
    def _inverse(self) -> Callable[[Tensor], Tensor]:
        return self._filter([1 / waves.rate for waves in self._waves] or [1 / self.rate])

    def _filter(self, gains: list[Tensor]) -> Callable[[Tensor], Tensor]:
        def filtered(vectors: Tensor) -> Tensor:
            vectors = self.keep_totals(vectors)
            if not self._waves:
                return self.keep_totals(self.basis.filter(vectors, gains[0]))
            if len(gains) == 1:
                return self.keep_totals(self._waves[0].filter(vectors, gains[0]))
            members = zip(self._waves, vectors, gains, strict=True)
            return self.keep_totals(torch.stack([waves.filter(own, gain) for waves, own, gain in members]))

        return filtered

    def keep_totals(self, vectors: Tensor) -> Tensor:
        return vectors if self._totals is None else vectors - vectors @ self._totals @ self._totals.mT


def by_variable(system: System, marks: Tensor) -> Spectra:
    """The size of each column of the Jacobian and of the noise covariance, from a few random pushes."""
    pushes = seeded_normal(_PROBES, marks.shape[-1], like=marks).sign()
    rows = responses(system, marks.unsqueeze(2).expand(-1, -1, _PROBES, -1), pushes)
    noise, rate = (row.square().mean(2).amax(1).sqrt() for row in rows)
    return Spectra(Coordinates(), rate, noise)


def _singular_axes(system: System, marks: Tensor) -> tuple[Tensor, ...]:
    """For one member. They are kept with the model, since they cost as much as many steps."""
    known = _AXES.get(system.model)
    if known is None or known[0].device != marks.device or not torch.equal(known[0], marks):
        noise, jacobian = (block[0].nan_to_num(0.0, 0.0, 0.0) for block in linearise(system, marks))
        unit = noise.diagonal(dim1=-2, dim2=-1).amax(0).clamp_min(0).sqrt()
        unit = torch.where(unit > 0, unit, unit.max().clamp_min(1e-100))
        white = (jacobian * unit / unit.unsqueeze(-1)).flatten(0, 1)
        squares, axes = torch.linalg.eigh(white.mT @ white)
        rate = (squares.clamp_min(0) / marks.shape[1]).sqrt()
        known = _AXES[system.model] = (marks, axes.mT * unit, axes.mT / unit, rate, torch.ones_like(rate))
    return known[1:]


def jacobian_product(system: System, phi: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplies vectors by the drift's Jacobian at `phi (B, K, n)`, one for each point."""
    with torch.enable_grad():
        phi, p = phi.detach().contiguous().requires_grad_(), phi.new_zeros(phi.shape).requires_grad_()
        (by_phi,) = torch.autograd.grad(system.energy(phi, p).sum(), phi, create_graph=True)
    return lambda vectors: torch.autograd.grad(by_phi, p, vectors, retain_graph=True)[0]
