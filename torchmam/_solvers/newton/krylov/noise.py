"""The inverse of `H_pp` along a path of a large system."""

from __future__ import annotations

from enum import Enum, auto

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._dynamics.white_modes import WhiteModes
from torchmam._numerics.krylov import conjugate_gradients
from torchmam._numerics.seeded import seeded_normal
from torchmam._solvers.newton.krylov.products import Products, Stretches

_EXACT = 1e-9  # the relative misfit up to which the noise has a simple form
_ENOUGH = 3e-4  # of the first squared residual. The error of a Newton step is of this order
_MOST = 60  # iterations


class Form(Enum):
    EVEN = auto()  # the same number for every variable, state and momentum
    DIAGONAL = auto()  # each variable has its own noise
    MODAL = auto()  # each of the white modes has, whatever the state
    GENERAL = auto()


class Noise:
    """What is known of one member's noise before any path: its form, and the modes that make it white."""

    def __init__(self, system: System, marks: Tensor, modes: WhiteModes) -> None:
        self.modes, start = modes, marks[0, 0]
        shares, push, vector = seeded_normal(3, 2, len(start), like=start).unsqueeze(1)
        phi = torch.lerp(marks[:, :1], marks[:, 1:2], shares.sigmoid())
        products = Products(system, phi, 1e-2 * system.weight * push)
        # The shortest wave is the nearest thing to the diagonal that one product can give.
        self.probe = torch.ones_like(start)
        if system.on_grid and system.grid is not None:
            index = torch.unravel_index(
                torch.arange(system.grid.cells, device=start.device), system.grid.shape
            )
            self.probe = (1 - 2 * (sum(index[1:], index[0]) % 2)).to(start).repeat(system.grid.components)
        self.reference = self.probe * modes.weighed(self.probe.expand(1, 1, -1), 0)[0, 0]
        image, level = products.noise(vector), products.noise(self.probe.expand_as(phi)) * self.probe
        self.form, self.level = Form.GENERAL, level[0, 0, 0]
        if system.laws is None and _close(image, level * vector):
            self.form = Form.EVEN if _close(level, self.level) else Form.DIAGONAL
        elif _close(image, modes.weighed(vector, 0)):
            self.form = Form.MODAL
        # Where variables share their noise, that product can be of either sign, and is no scale.
        self.scalable = self.form != Form.MODAL and bool(((level > 0) & (self.reference > 0)).all())


class ProductCompliance:
    """At the Gauss points of `stretches`, whose shape is that of `phi`.

    Attributes:
        loudness: `(1, E, Q, n)`, the amplitude of the noise over its typical one; `None` if that is 1.
    """

    concave = None

    def __init__(self, noise: Noise, stretches: Stretches, phi: Tensor, softened: bool) -> None:
        self._noise, self._stretches, self._iterations = noise, stretches, 0
        self._form = Form.GENERAL if softened else noise.form
        self.loudness: Tensor | None = None
        if self._form == Form.DIAGONAL or (self._form == Form.GENERAL and noise.scalable):
            self.loudness = torch.empty_like(phi)
            for rows, products in stretches:
                level = products.noise(noise.probe.expand_as(phi[:, rows])) * (noise.probe / noise.reference)
                self.loudness[:, rows] = (level if self._form == Form.DIAGONAL else level.abs()).sqrt()

    def __call__(self, vectors: Tensor) -> Tensor:
        if self._form != Form.GENERAL:
            return self.on(slice(None), None, vectors)
        return torch.cat([self.on(rows, own, vectors[:, rows]) for rows, own in self._stretches], 1)

    def select(self, rows: Tensor) -> ProductCompliance:
        return self

    def on(self, rows: slice, products: Products | None, vectors: Tensor) -> Tensor:
        """For one stretch, with its products."""
        if self._form == Form.EVEN:
            return vectors / self._noise.level
        if self._form == Form.MODAL:
            return self._noise.modes.weighed(vectors, 1)
        if self._form == Form.DIAGONAL:
            assert self.loudness is not None
            return vectors / (self.loudness[:, rows].square() * self._noise.reference)
        assert products is not None
        modes, loudness = self._noise.modes, None if self.loudness is None else self.loudness[:, rows]

        def preconditioned(vectors: Tensor) -> Tensor:
            if loudness is None:
                return modes.weighed(vectors, 1)
            return modes.keep_totals(modes.weighed(modes.keep_totals(vectors) / loudness, 1) / loudness)

        if not self._iterations:
            # They are counted once, on the worst kind of vector, so that later solves need no look.
            rough = products.noise(seeded_normal(vectors.shape[-1], like=vectors).expand_as(vectors))
            _, self._iterations = conjugate_gradients(products.noise, preconditioned, rough, _MOST, _ENOUGH)
        return conjugate_gradients(products.noise, preconditioned, vectors, self._iterations)[0]


def _close(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).abs().max() <= _EXACT * a.abs().max())
