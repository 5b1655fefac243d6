"""The unstable directions of a large field's saddle, from products with the Jacobian alone."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._dynamics.fixed_points import unstable_count
from torchmam._dynamics.seeded import seeded_normal
from torchmam._dynamics.system import System
from torchmam._solvers.gda.frame import Frame

_SPARE = 5  # eigenvalues followed beyond the unstable ones
_MOST = 40  # unstable directions that are counted
_ROUNDS = 80


def jacobian(system: System, frame: Frame, phi: Tensor) -> Callable[[Tensor], Tensor]:
    """Products of the drift's Jacobian at `phi (1, K, n)` with `(1, K, m)` vectors, in the frame."""
    with torch.enable_grad():
        phi, p = phi.detach().contiguous().requires_grad_(), phi.new_zeros(phi.shape).requires_grad_()
        (by_phi,) = torch.autograd.grad(system.energy(phi, p).sum(), phi, create_graph=True)

    def product(vectors: Tensor) -> Tensor:
        (image,) = torch.autograd.grad(by_phi, p, frame.basis.synthesise(vectors, 0), retain_graph=True)
        return frame.basis.analyse(image, 0)

    return product


def count_unstable(system: System, frame: Frame, phi: Tensor) -> int | None:
    """The count at the fixed point `phi (1, 1, n)`, or `None` if it is very large or stays in doubt.

    This is Davidson's method with GDA's rates as the preconditioner. Arnoldi's, which takes none, needs ever
    more products as the grid is refined. Rows are scaled to white noise, where a gradient flow is symmetric.
    """
    scale, rates = frame.metric[0].sqrt(), frame.rates[0]
    fresh = seeded_normal(1 + _SPARE, rates.shape[-1], like=phi) / rates
    rows = images = fresh[:0]
    for turn in range(_ROUNDS):
        fresh = frame.basis.analyse(frame.basis.synthesise((fresh / scale)[None], 0), 0)[0] * scale
        fresh = _orthonormal(fresh, rows)
        image = jacobian(system, frame, phi.expand(-1, len(fresh), -1))((fresh / scale)[None])[0] * scale
        if not image.isfinite().all():
            return None
        rows, images = torch.cat([rows, fresh]), torch.cat([images, image])
        values, mixtures = torch.linalg.eig(rows @ images.mT)
        count = int(unstable_count(values))
        if count > _MOST:
            return None
        top = values.real.argsort(descending=True)[: count + _SPARE]
        values, mixtures = values[top].unsqueeze(-1), mixtures[:, top].mT
        misses = (mixtures @ images.to(values.dtype) - values * (mixtures @ rows.to(values.dtype))) / rates
        # Plainly stable modes need no digits: in a large box they crowd together and would never get them.
        allowed = torch.where(values.real.squeeze(-1) > -0.1 * values[0].abs(), 1e-5, 2e-2)
        if turn >= 8 and (vector_norm(misses, dim=-1) < allowed).all():
            return count
        fresh = torch.cat([misses.real, misses.imag])
        if len(rows) > 10 * len(top):
            kept = _orthonormal(torch.cat([mixtures.real, mixtures.imag]), mixtures.real[:0])
            rows, images = kept @ rows, kept @ images
    return None


def _orthonormal(fresh: Tensor, rows: Tensor) -> Tensor:
    """Orthonormal rows for what `fresh` adds to the span of `rows`."""
    fresh = torch.nn.functional.normalize(fresh, dim=-1, eps=1e-300)
    for _ in range(2):
        fresh = fresh - fresh @ rows.mT @ rows
        weights, axes = torch.linalg.eigh(fresh @ fresh.mT)
        fresh = (axes.mT @ fresh * weights.clamp_min(1e-12).rsqrt().unsqueeze(-1))[weights > 1e-12]
    return fresh
