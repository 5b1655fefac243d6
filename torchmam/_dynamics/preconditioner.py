"""What stands in for the Jacobian of a system that is too large to form it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchmam._dynamics.spectra import measure
from torchmam._dynamics.system import System


class Preconditioner:
    """A diagonal `R` above the Jacobian near `marks (B, K, n)`, in Fourier modes if there is a grid.

    Attributes:
        rate, noise: `(B, 1, m)`, of each mode of `basis`.
    """

    def __init__(self, system: System, marks: Tensor) -> None:
        self.basis, rate, noise = measure(system, marks, torch.zeros_like(marks), own_axes=False)
        self.rate = rate.maximum(1e-12 * rate.amax(-1, keepdim=True)).clamp_min(1e-100).unsqueeze(1)
        self.noise = noise.unsqueeze(1)
        self._totals = None if system.laws is None else torch.linalg.qr(system.laws.mT)[0]

    def solve(self, vectors: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """`(shift + R)^-1 vectors`, for `(B, K, n)`, without what would change a conserved total."""
        solved = self.basis.analyse(self.keep_totals(vectors), 0) / (shift + self.rate)
        return self.keep_totals(self.basis.synthesise(solved, 0))

    def keep_totals(self, vectors: Tensor) -> Tensor:
        return vectors if self._totals is None else vectors - vectors @ self._totals @ self._totals.mT


def jacobian_product(system: System, phi: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplies vectors by the drift's Jacobian at `phi (B, K, n)`, one for each point."""
    with torch.enable_grad():
        phi, p = phi.detach().contiguous().requires_grad_(), phi.new_zeros(phi.shape).requires_grad_()
        (by_phi,) = torch.autograd.grad(system.energy(phi, p).sum(), phi, create_graph=True)
    return lambda vectors: torch.autograd.grad(by_phi, p, vectors, retain_graph=True)[0]
