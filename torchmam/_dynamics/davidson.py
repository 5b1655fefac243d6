"""The leading eigenvalues of a large Jacobian, from products with it alone."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._dynamics.preconditioner import Preconditioner, jacobian_product
from torchmam._dynamics.seeded import seeded_normal
from torchmam._dynamics.stability import unstable_count
from torchmam._dynamics.system import System

_SPARE = 5  # eigenvalues followed beyond the unstable ones
_MOST = 40  # unstable directions that are counted
_ROUNDS = 80
_LEAST_ROUNDS = 8  # before which a growing mode may not have shown itself


def leading_modes(system: System, phi: Tensor, marks: Tensor, most: int = _MOST) -> tuple[Tensor, Tensor, bool]:
    """Eigenvalues `(k,)` and eigenvectors `(k, n)` at `phi (n,)`, and whether all that grow are among them.

    This is Davidson's method, preconditioned for the states `marks (1, K, n)`. Arnoldi's, which takes no
    preconditioner, needs ever more products as the grid is refined. Modes are scaled to white noise, where
    a gradient flow is symmetric. It gives up once more than `most` modes grow.
    """
    diagonal = Preconditioner(system, marks)
    basis, rates, noise = diagonal.basis, diagonal.rate[0], diagonal.noise[0]
    unit = torch.where(noise > 0, noise, noise.max()).clamp_min(1e-300).sqrt()

    def vectors(rows: Tensor) -> Tensor:
        return diagonal.keep_totals(basis.synthesise((rows * unit)[None], 0))

    fresh = seeded_normal(1 + _SPARE, rates.shape[-1], like=phi) / rates
    rows = images = fresh[:0]
    for turn in range(_ROUNDS):
        fresh = orthonormal(basis.analyse(vectors(fresh), 0)[0] / unit, rows)
        image = jacobian_product(system, phi.expand(1, len(fresh), -1))(vectors(fresh))
        image = basis.analyse(image.nan_to_num(0.0, 0.0, 0.0), 0)[0] / unit
        rows, images = torch.cat([rows, fresh]), torch.cat([images, image])
        values, mixtures = torch.linalg.eig(rows @ images.mT)
        count = int(unstable_count(values))
        top = values.real.argsort(descending=True)[: count + _SPARE]
        values, mixtures = values[top], mixtures[:, top].mT
        modes = mixtures @ rows.to(values.dtype)
        misses = (mixtures @ images.to(values.dtype) - values.unsqueeze(-1) * modes) / rates
        # Plainly stable modes need no digits: in a large box they crowd together and would never get them.
        allowed = torch.where(values.real > -0.1 * values[0].abs(), 1e-5, 2e-2)
        settled = turn >= _LEAST_ROUNDS and bool((vector_norm(misses, dim=-1) < allowed).all())
        if settled or (count > most and turn >= _LEAST_ROUNDS):
            break
        fresh = torch.cat([misses.real, misses.imag])
        if len(rows) > 10 * len(top):
            kept = orthonormal(torch.cat([mixtures.real, mixtures.imag]), mixtures.real[:0])
            rows, images = kept @ rows, kept @ images
    return values, torch.complex(vectors(modes.real), vectors(modes.imag))[0], settled


def orthonormal(fresh: Tensor, rows: Tensor) -> Tensor:
    """Orthonormal rows for what `fresh` adds to the span of `rows`."""
    fresh = torch.nn.functional.normalize(fresh, dim=-1, eps=1e-300)
    for _ in range(2):
        fresh = fresh - fresh @ rows.mT @ rows
        weights, axes = torch.linalg.eigh(fresh @ fresh.mT)
        fresh = (axes.mT @ fresh * weights.clamp_min(1e-12).rsqrt().unsqueeze(-1))[weights > 1e-12]
    return fresh
