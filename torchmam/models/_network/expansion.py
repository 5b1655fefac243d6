"""The second derivatives of a sum over jumps. Only the rates need autograd, and each reads few species.

Species that no formula reads together share a backward pass, as in Curtis, Powell and Reid, IMA J. Appl.
Math. 13, 117 (1974).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmam.models._base import Constant, Expansion
from torchmam.models._network.scheme import Jump


class Expander:
    """For the `jumps` of one vessel. Each table has a column for each term of one block of the Hessian."""

    def __init__(self, jumps: Sequence[Jump], variables: Sequence[str]) -> None:
        index = {name: column for column, name in enumerate(variables)}
        moved = [[index[name] for name in jump.change] for jump in jumps]
        read = [sorted(index[name] for name in jump.rate.names if name in index) for jump in jumps]
        met = _neighbours(read, len(index))
        self._pp = _table((j, a, b) for j, own in enumerate(moved) for a in own for b in own)
        self._px = _table(
            (j, a, b)
            for j, own in enumerate(zip(moved, read, strict=True))
            for a, b in itertools.product(*own)
        )
        self._xx = _table((a, a, b) for a, own in enumerate(met) for b in sorted(own))
        self._colours = {2: _colouring(met), 3: _colouring(_neighbours(met, len(index)))}

    def __call__(
        self, rates_at: Callable[[Tensor], Tensor], steps: Tensor, x: Tensor, push: Tensor, blocks: int
    ) -> Expansion:
        """At the points `(N, n)`. `rates_at` maps `(n, N)` to `(J, N)`, and `steps` is `(J, n)`."""
        tilt, n = steps @ push.T, x.shape[-1]
        if blocks == 1:
            rates = rates_at(x.T).detach()
        else:
            colours, seeds = (part.like(x) for part in self._colours[blocks])
            rates, by_phi, slopes, bends = _differentiated(rates_at, x.T, tilt.expm1(), seeds, blocks)
        factors = tilt.exp()
        flux, (j, a, b) = rates * factors, self._pp.like(x)
        found = Expansion(flux.T @ steps, _summed(flux[j].T * (steps[j, a] * steps[j, b]), a, b, n))
        if blocks == 1:
            return found
        j, a, b = self._px.like(x)
        found = found._replace(px=_summed((slopes[colours[b], j] * factors[j]).T * steps[j, a], a, b, n))
        if blocks == 2:
            return found
        _, a, b = self._xx.like(x)
        return found._replace(by_phi=by_phi.T, xx=_summed(bends[colours[b], a].T, a, b, n))


def _table(terms: Iterable[tuple[int, int, int]]) -> Constant:
    return Constant(torch.from_numpy(np.array(list(terms), dtype=np.int64).reshape(-1, 3).T.copy()))


def _neighbours(groups: Iterable[Collection[int]], count: int) -> list[set[int]]:
    """For each species, those that share a group with it."""
    found: list[set[int]] = [set() for _ in range(count)]
    for group in groups:
        for member in group:
            found[member].update(group)
    return found


def _colouring(clashes: Sequence[set[int]]) -> tuple[Constant, Constant]:
    """Each species' colour `(n,)`, and each colour's species `(C, n)`. Greedy, with the busiest first."""
    colours = np.full(len(clashes), -1, dtype=np.int64)
    for column in sorted(range(len(clashes)), key=lambda column: -len(clashes[column])):
        taken = set(colours[list(clashes[column])].tolist())
        colours[column] = next(colour for colour in itertools.count() if colour not in taken)
    seeds = np.eye(colours.max() + 1)[:, colours]
    return Constant(torch.from_numpy(colours)), Constant(torch.from_numpy(seeds))


def _summed(terms: Tensor, rows: Tensor, columns: Tensor, n: int) -> Tensor:
    """`(N, K) -> (N, n, n)`."""
    places = (rows * n + columns).expand_as(terms)
    return terms.new_zeros(len(terms), n * n).scatter_add_(1, places, terms).view(-1, n, n)


def _differentiated(
    rates_at: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor, seeds: Tensor, blocks: int
) -> tuple[Tensor, ...]:
    """The rates, the gradient of their weighted sum, and that gradient's own by the weights and by `x`."""
    seeds = seeds.unsqueeze(-1).expand(-1, *x.shape)
    with torch.enable_grad():
        x, weights = x.detach().requires_grad_(), weights.detach().requires_grad_()
        rates = rates_at(x)
        (slope,) = torch.autograd.grad(rates, x, weights, create_graph=True)
        found = torch.autograd.grad(
            slope, (weights, x)[: blocks - 1], seeds, allow_unused=True, is_grads_batched=True
        )
    bends = torch.zeros_like(seeds) if blocks == 2 or found[1] is None else found[1]
    return rates.detach(), slope.detach(), found[0], bends
