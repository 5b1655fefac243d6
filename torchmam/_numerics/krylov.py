"""Linear systems and eigenproblems that are known only by products.

torch has none of these methods, and SciPy's would move every vector to the host.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchmam._deadline import check_deadline
from torchmam._numerics.seeded import seeded_normal
from torchmam._numerics.stability import unstable_count

Product = Callable[[Tensor], Tensor]

_CHECK = 5  # iterations of GMRES between two looks at the residuals
MOST_GROWING = 40  # modes that Davidson's method counts
_SPARE = 5  # eigenvalues followed beyond the unstable ones
_ROUNDS = 80
_FINE, _ROUGH = 1e-5, 0.15  # residuals over the rates, of modes near or above zero and of the rest
_CLEAR = 0.03  # of the fastest growth
_LEAST_ROUNDS = 8  # before which a growing mode may not have shown itself


def gmres(product: Product, right: Tensor, ridge: Tensor, tolerance: float, most: int) -> Tensor:
    """`x` with `product(x) = right`, for each of the vectors `(B, K, n)`, to a relative `tolerance`.

    Modes whose singular value is below `ridge (B, K, 1)` are left alone, as in Tikhonov's regularisation.
    """
    size = vector_norm(right, dim=-1, keepdim=True)
    basis = right.new_empty(*right.shape[:-1], most + 1, right.shape[-1])
    hessenberg = right.new_zeros(*right.shape[:-1], most + 1, most)
    basis[..., 0, :] = right / size.clamp_min(1e-300)
    for count in range(1, most + 1):
        check_deadline()
        known, vector = basis[..., :count, :], product(basis[..., count - 1, :]).unsqueeze(-2)
        vector = vector.nan_to_num(0.0, 0.0, 0.0)
        for _ in range(2):  # once is not enough for Gram-Schmidt in its classical, batched form
            overlap = vector @ known.mT
            vector = vector - overlap @ known
            hessenberg[..., :count, count - 1] += overlap.squeeze(-2)
        length = vector_norm(vector, dim=-1)
        basis[..., count, :] = vector.squeeze(-2) / torch.where(length > 1e-13, length, torch.inf)
        hessenberg[..., count, count - 1 : count] = length
        if count % _CHECK == 0:
            reached = torch.linalg.qr(hessenberg[..., : count + 1, :count])[0][..., 0, :].square().sum(-1)
            if not ((1 - reached > tolerance**2) & (length.squeeze(-1) > 1e-13)).any():
                break
    eye = torch.eye(count, dtype=right.dtype, device=right.device)
    q, r = torch.linalg.qr(torch.cat([hessenberg[..., : count + 1, :count], ridge.unsqueeze(-1) * eye], -2))
    weights = torch.linalg.solve_triangular(r, q[..., :1, :].mT, upper=True)
    return size * (weights.mT @ known).squeeze(-2)


def conjugate_gradients(
    product: Product, preconditioned: Product, right: Tensor, most: int, tolerance: float = 0.0
) -> tuple[Tensor, int]:
    """`x` with `product(x) = right`, for each of the vectors `(..., n)`, and the iterations that it took.

    `tolerance` is on the squared residual, relative to the first. With none, the host never waits.
    """
    solution, way = torch.zeros_like(right), preconditioned(right)
    first = size = vecdot(right, way).unsqueeze(-1)
    for done in range(1, most + 1):
        check_deadline()
        image = product(way)
        length = (size / vecdot(way, image).unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)
        solution.addcmul_(way, length)
        if done == most:
            break
        right = right.addcmul(image, length, value=-1)
        search, old = preconditioned(right), size
        size = vecdot(right, search).unsqueeze(-1)
        if tolerance and not (size > tolerance * first).any():
            break
        way = search.addcmul_(way, (size / old).nan_to_num(0.0, 0.0, 0.0))
    return solution, done


def davidson(
    product: Product, preconditioned: Product, diagonal: Product, like: Tensor, most: int
) -> tuple[Tensor, Tensor, bool]:
    """The eigenvalues of greatest real part, their real modes as rows, and whether none that grows is missed.

    The three functions act on rows of the size of `like`. The last two stand in for the inverse of the first,
    and `diagonal` is the cruder. It gives up once more than `most` modes grow. Arnoldi's method, which takes
    no preconditioner, would need ever more products as a grid is refined.
    """
    fresh = preconditioned(seeded_normal(1 + _SPARE, like.shape[-1], like=like))
    rows = images = fresh[:0]
    for turn in range(_ROUNDS):
        check_deadline()
        fresh = orthonormal(fresh, rows)
        rows, images = torch.cat([rows, fresh]), torch.cat([images, product(fresh)])
        values, mixtures = torch.linalg.eig(rows @ images.mT)
        count = int(unstable_count(values))
        top = values.real.argsort(descending=True)[: count + _SPARE]
        values, mixtures = values[top], mixtures[:, top].mT
        # A real matrix has real modes, or pairs whose real and imaginary parts span a plane.
        largest = mixtures.take_along_dim(mixtures.abs().argmax(-1, keepdim=True), -1)
        mixtures = mixtures * largest.conj().sgn()
        own, scaled = mixtures.real + mixtures.imag, values.unsqueeze(-1) * mixtures
        misses = own @ images - (scaled.real + scaled.imag) @ rows
        # The better preconditioner may turn a residual at right angles, where projection gains nothing.
        misses = diagonal(misses) if turn % 2 else preconditioned(misses)
        # Plainly stable modes need no digits: in a large box they crowd together and would never get them.
        stable = values.real < -0.1 * values[0].abs()
        allowed = torch.where(stable, torch.where(stable.cumsum(0) <= 2, _ROUGH, torch.inf), _FINE).to(misses)
        errors = vector_norm(misses, dim=-1)
        # A translation can seem to grow until it has all its digits.
        sure = (values.real > _CLEAR * values[0].abs()) & (errors < 0.1 * _CLEAR)
        accurate, growing = torch.stack([(errors < allowed).all(), sure.sum()]).tolist()
        settled = turn >= _LEAST_ROUNDS and not turn % 2 and bool(accurate)
        if (
            settled
            or turn == _ROUNDS - 1
            or growing > most
            or (count > MOST_GROWING and turn >= _LEAST_ROUNDS)
        ):
            break
        every = turn < _LEAST_ROUNDS or turn % 2
        fresh = misses if every else misses[errors > 0.1 * allowed.clamp_max(_ROUGH)]
        if len(rows) > 10 * len(top):
            kept = orthonormal(torch.cat([mixtures.real, mixtures.imag]), mixtures.real[:0])
            rows, images = kept @ rows, kept @ images
    return values, own @ rows, settled


def orthonormal(fresh: Tensor, rows: Tensor) -> Tensor:
    """Orthonormal rows for what `fresh` adds to the span of `rows`."""
    fresh = torch.nn.functional.normalize(fresh, dim=-1, eps=1e-300)
    for _ in range(2):
        fresh = fresh - fresh @ rows.mT @ rows
        weights, axes = torch.linalg.eigh(fresh @ fresh.mT)
        fresh = (axes.mT @ fresh * weights.clamp_min(1e-12).rsqrt().unsqueeze(-1))[weights > 1e-12]
    return fresh
