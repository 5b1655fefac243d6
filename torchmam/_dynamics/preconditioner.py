"""What stands in for the Jacobian of a system that is too large to form it."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.modes import Axes, Coordinates
from torchmam._dynamics.resolvent import Resolvent
from torchmam._dynamics.spectra import Spectra, measure, responses
from torchmam._dynamics.system import System
from torchmam._limits import MOST_DENSE
from torchmam._numerics.krylov import MOST_GROWING, davidson
from torchmam._numerics.seeded import seeded_normal
from torchmam.models._base import Model

_PROBES = 8  # random pushes that give each variable's rate where no Jacobian is formed
_STIFF = 25.0  # the fastest rate over the slowest
_AXES: weakref.WeakKeyDictionary[Model, tuple[Tensor, ...]] = weakref.WeakKeyDictionary()


class Preconditioner:
    """A stand-in `-R` for the Jacobian near `marks (B, K, n)`.

    On a grid it is that of each wave. Otherwise it is diagonal: in the Jacobian's singular vectors if the
    system is stiff, and else in the variables themselves.

    Attributes:
        stiff: whether it needed the singular vectors. They turn along a path, so it then fits only roughly.
    """

    def __init__(self, system: System, marks: Tensor) -> None:
        self._system, self._marks, self.stiff = system, marks, False
        self._waves: list[Resolvent] = []
        self._axes: list[Tensor] = []
        members = [(system.select([row]), own[None]) for row, own in enumerate(marks)]
        if system.on_grid and (grid := system.grid) is not None:
            self._waves = [Resolvent(member, grid, own) for member, own in members]
        elif not system.dense and system.width <= MOST_DENSE:
            self._axes = list(map(torch.stack, zip(*itertools.starmap(_singular_axes, members), strict=True)))
            self.stiff = bool(self._axes[-1].max() > _STIFF * self._axes[-1].min())
        self.keep_totals = keeping_totals(system)

    @cached_property
    def spectra(self) -> Spectra:
        """A real bound on the rates, and the noise, with each as `(B, 1, m)`."""
        system, marks = self._system, self._marks
        if system.on_grid or system.dense:
            basis, rate, noise = measure(system, marks, torch.zeros_like(marks), own_axes=False)
        elif self.stiff:
            axes, dual, rate = self._axes
            basis, noise = Axes(axes, dual), torch.ones_like(rate)
        else:
            basis, rate, noise = by_variable(system, marks)
            rate = rate.maximum(0.5 * self._axes[-1].amax(-1, keepdim=True)) if self._axes else rate
        rate = rate.maximum(1e-12 * rate.amax(-1, keepdim=True)).clamp_min(1e-100)
        return Spectra(basis, rate.unsqueeze(1), noise.unsqueeze(1))

    def solve(self, vectors: Tensor) -> Tensor:
        """`R^-1 vectors`, for `(B, K, n)`, without what would change a conserved total."""
        return self._inverse(vectors)

    def shifted(self, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies vectors `(B, K, n)` by `(1 + R / shift)^-1`, with a `shift (B, K, 1)` for each."""
        if not self._waves:
            return self._filter([shift / (shift + self.spectra.rate)])
        return self._filter(
            [own / (own + waves.rate) for own, waves in zip(shift.unsqueeze(-1), self._waves, strict=True)]
        )

    @cached_property
    def _inverse(self) -> Callable[[Tensor], Tensor]:
        return self._filter([1 / waves.rate for waves in self._waves] or [1 / self.spectra.rate])

    def _filter(self, gains: list[Tensor]) -> Callable[[Tensor], Tensor]:
        def filtered(vectors: Tensor) -> Tensor:
            vectors = self.keep_totals(vectors)
            if not self._waves:
                return self.keep_totals(self.spectra.basis.filter(vectors, gains[0]))
            if len(gains) == 1:
                return self.keep_totals(self._waves[0].filter(vectors, gains[0]))
            members = zip(self._waves, vectors, gains, strict=True)
            return self.keep_totals(torch.stack([waves.filter(own, gain) for waves, own, gain in members]))

        return filtered


def keeping_totals(system: System) -> Callable[[Tensor], Tensor]:
    """Takes out of vectors `(..., n)` what would change a conserved total."""
    if system.laws is None:
        return lambda vectors: vectors
    axes = torch.linalg.qr(system.laws.mT)[0]
    return lambda vectors: vectors - vectors @ axes @ axes.mT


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
        known = _AXES[system.model] = (marks, axes.mT * unit, axes.mT / unit, rate)
    return known[1:]


def jacobian_product(system: System, phi: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplies vectors by the drift's Jacobian at `phi (B, K, n)`, one for each point."""
    with torch.enable_grad():
        phi, p = phi.detach().contiguous().requires_grad_(), phi.new_zeros(phi.shape).requires_grad_()
        (by_phi,) = torch.autograd.grad(system.energy(phi, p).sum(), phi, create_graph=True)
    return lambda vectors: torch.autograd.grad(by_phi, p, vectors, retain_graph=True)[0]


def leading_modes(
    system: System, phi: Tensor, marks: Tensor, most: int = MOST_GROWING
) -> tuple[Tensor, Tensor, bool]:
    """Eigenvalues `(k,)` and real modes `(k, n)` at `phi (n,)`, and whether all that grow are among them.

    This is Davidson's method, preconditioned for the states `marks (1, K, n)`. Modes are scaled to white
    noise, where a gradient flow is symmetric.
    """
    diagonal = Preconditioner(system, marks)
    basis, (rates,), (noise,) = diagonal.spectra
    unit = torch.where(noise > 0, noise, noise.max()).clamp_min(1e-300).sqrt()

    def vectors(rows: Tensor) -> Tensor:
        return diagonal.keep_totals(basis.synthesise((rows * unit)[None], 0))

    def amplitudes(states: Tensor) -> Tensor:
        return basis.analyse(states.nan_to_num(0.0, 0.0, 0.0), 0)[0] / unit

    def preconditioned(rows: Tensor) -> Tensor:
        return amplitudes(diagonal.solve(vectors(rows)))

    def product(rows: Tensor) -> Tensor:
        return amplitudes(jacobian_product(system, phi.expand(1, len(rows), -1))(vectors(rows)))

    values, rows, counted = davidson(
        product, preconditioned, lambda rows: amplitudes(vectors(rows / rates)), unit, most
    )
    return values, vectors(rows)[0] + 0j, counted
