"""Second derivatives of H along one path, as products, a few elements at a time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._memory import available, pass_size
from torchmam._numerics.autodiff import pullback

_GRAPH = 60  # copies of its input that autograd may hold for the second derivatives of H
_KEPT = 0.4  # of the free memory, for such graphs; the rest are built again for each product


class Products:
    """At the points `phi (1, ..., n)`, with the momentum `p`."""

    def __init__(self, system: System, phi: Tensor, p: Tensor) -> None:
        with torch.enable_grad():
            self._phi, self._p = phi.detach().requires_grad_(), p.detach().requires_grad_()
            energy = system.energy(self._phi, self._p).sum()
            self._by_phi, self._by_p = pullback(energy, (self._phi, self._p), create_graph=True)

    def noise(self, vectors: Tensor) -> Tensor:
        """`H_pp` times the vectors."""
        return pullback(self._by_p, (self._p,), vectors, retain_graph=True)[0]

    def of_move(self, move: Tensor) -> tuple[Tensor, ...]:
        """`H_px` and `H_xx` times a change of the state."""
        return pullback(self._by_phi, (self._p, self._phi), move, retain_graph=True)

    def of_push(self, push: Tensor) -> Tensor:
        """`H_xp` times a change of the momentum."""
        return pullback(self._by_p, (self._phi,), push, retain_graph=True)[0]


class Stretches:
    """The `Products` of each stretch of elements, at the Gauss points `phi (1, E, Q, n)`."""

    def __init__(self, system: System, phi: Tensor, p: Tensor) -> None:
        self._system, self._phi, self._p = system, phi, p
        size = max(1, pass_size(phi) // phi[0, 0].numel())
        self.slices = [slice(first, first + size) for first in range(0, phi.shape[1], size)]
        self._kept: dict[int, Products] = {}
        self._room = 1
        if len(self.slices) > 1:
            self._room = int(_KEPT * available(phi.device) / (_GRAPH * phi[:, :size].nbytes))

    def __iter__(self) -> Iterator[tuple[slice, Products]]:
        for index, rows in enumerate(self.slices):
            products = self._kept.get(index) or Products(self._system, self._phi[:, rows], self._p[:, rows])
            if index < self._room:
                self._kept[index] = products
            yield rows, products
