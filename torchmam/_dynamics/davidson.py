"""The leading eigenvalues of a large Jacobian, from products with it alone."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._dynamics.preconditioner import Preconditioner, jacobian_product
from torchmam._dynamics.system import System
from torchmam._numerics.seeded import seeded_normal
from torchmam._numerics.stability import unstable_count

_SPARE = 5  # eigenvalues followed beyond the unstable ones
_MOST = 40  # unstable directions that are counted
_ROUNDS = 80
_FINE, _ROUGH = 1e-5, 0.15  # residuals over the rates, of modes near or above zero and of the rest
_CLEAR = 0.03  # of the fastest growth
_LEAST_ROUNDS = 8  # before which a growing mode may not have shown itself


def leading_modes(
    system: System, phi: Tensor, marks: Tensor, most: int = _MOST
) -> tuple[Tensor, Tensor, bool]:
    """Eigenvalues `(k,)` and real modes `(k, n)` at `phi (n,)`, and whether all that grow are among them.

    This is Davidson's method, preconditioned for the states `marks (1, K, n)`. Arnoldi's, which takes no
    preconditioner, needs ever more products as the grid is refined. Modes are scaled to white noise, where
    a gradient flow is symmetric. It gives up once more than `most` modes grow.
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

    fresh = preconditioned(seeded_normal(1 + _SPARE, noise.shape[-1], like=phi))
    rows = images = fresh[:0]
    for turn in range(_ROUNDS):
        fresh = orthonormal(fresh, rows)
        image = amplitudes(jacobian_product(system, phi.expand(1, len(fresh), -1))(vectors(fresh)))
        rows, images = torch.cat([rows, fresh]), torch.cat([images, image])
        values, mixtures = torch.linalg.eig(rows @ images.mT)
        count = int(unstable_count(values))
        top = values.real.argsort(descending=True)[: count + _SPARE]
        values, mixtures = values[top], mixtures[:, top].mT
        # A real matrix has real modes, or pairs whose real and imaginary parts span a plane.
        mixtures = (
            mixtures * mixtures.take_along_dim(mixtures.abs().argmax(-1, keepdim=True), -1).conj().sgn()
        )
        own, scaled = mixtures.real + mixtures.imag, values.unsqueeze(-1) * mixtures
        misses = own @ images - (scaled.real + scaled.imag) @ rows
        # The better preconditioner may turn a residual at right angles, where projection gains nothing.
        misses = amplitudes(vectors(misses / rates)) if turn % 2 else preconditioned(misses)
        # Plainly stable modes need no digits: in a large box they crowd together and would never get them.
        stable = values.real < -0.1 * values[0].abs()
        allowed = torch.where(stable, torch.where(stable.cumsum(0) <= 2, _ROUGH, torch.inf), _FINE).to(misses)
        errors = vector_norm(misses, dim=-1)
        # A translation can seem to grow until it has all its digits.
        sure = (values.real > _CLEAR * values[0].abs()) & (errors < 0.1 * _CLEAR)
        accurate, growing = torch.stack([(errors < allowed).all(), sure.sum()]).tolist()
        settled = turn >= _LEAST_ROUNDS and not turn % 2 and bool(accurate)
        if settled or turn == _ROUNDS - 1 or growing > most or (count > _MOST and turn >= _LEAST_ROUNDS):
            break
        fresh = (
            misses if turn < _LEAST_ROUNDS or turn % 2 else misses[errors > 0.1 * allowed.clamp_max(_ROUGH)]
        )
        if len(rows) > 10 * len(top):
            kept = orthonormal(torch.cat([mixtures.real, mixtures.imag]), mixtures.real[:0])
            rows, images = kept @ rows, kept @ images
    return values, vectors(own @ rows)[0] + 0j, settled


def orthonormal(fresh: Tensor, rows: Tensor) -> Tensor:
    """Orthonormal rows for what `fresh` adds to the span of `rows`."""
    fresh = torch.nn.functional.normalize(fresh, dim=-1, eps=1e-300)
    for _ in range(2):
        fresh = fresh - fresh @ rows.mT @ rows
        weights, axes = torch.linalg.eigh(fresh @ fresh.mT)
        fresh = (axes.mT @ fresh * weights.clamp_min(1e-12).rsqrt().unsqueeze(-1))[weights > 1e-12]
    return fresh
