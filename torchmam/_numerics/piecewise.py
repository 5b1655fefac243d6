"""Piecewise polynomials, and the tables of Gauss and Radau collocation.

On each element a polynomial is held by its powers of `2 xi - 1`, where the fraction `xi` runs from 0 to 1.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchmam._numerics.curves import fractions, interpolate


class CollocationRule(NamedTuple):
    """Tables for `s` stages. Each acts on an element's value at its left node, then those at its stages."""

    points: Tensor  # (s,): the fractions of the stages
    weights: Tensor  # (s,)
    slopes: Tensor  # (s, s + 1): to the derivatives by the fraction at the stages
    powers: Tensor  # (s + 1, s + 1)
    onward: Tensor  # (s + 1,): to the value at the right node
    highest: Tensor  # (s + 1,): to the coefficient of the highest Legendre polynomial


def quadrature(count: int, *, radau: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights on [-1, 1], or Radau's, the last of which is the right end."""
    if not radau:
        return legendre.leggauss(count)
    below = legendre.Legendre.basis(count - 1)
    x = np.append(np.sort((legendre.Legendre.basis(count) - below).roots().real)[:-1], 1.0)
    return x, (1 + x) / (count * below(x)) ** 2


@cache
def collocation(stages: int, device: torch.device, *, radau: bool) -> CollocationRule:
    x, weights = quadrature(stages, radau=radau)
    powers = np.linalg.inv(np.vander(np.append(-1.0, x), increasing=True))
    slopes = 2 * (np.vander(x, increasing=True) * np.arange(1, stages + 1)) @ powers[1:]
    highest = powers[-1] * 2**stages / math.comb(2 * stages, stages)
    tables = (x + 1) / 2, weights / 2, slopes, powers, powers.sum(0), highest
    with torch.inference_mode(False):
        return CollocationRule(*(torch.tensor(table, device=device) for table in tables))


def evaluate(nodes: Tensor, durations: Tensor, powers: Tensor, times: Tensor) -> Tensor:
    """`powers (E, K, n)` at `times (...)`, by which it can be differentiated. Beyond its ends it is constant.

    The elements begin at `nodes (E + 1,)` and last `durations (E,)`. All four may have a batch axis in front.
    """
    wanted, count = times.reshape(*nodes.shape[:-1], -1), durations.shape[-1]
    element = (torch.searchsorted(nodes, wanted.detach().contiguous()) - 1).clamp(0, count - 1)
    x = 2 * (wanted - nodes.gather(-1, element)) / durations.gather(-1, element).clamp_min(1e-300) - 1
    if nodes.ndim > 1:
        element = element + count * torch.arange(len(nodes), device=nodes.device).unsqueeze(-1)
    x, element = x.clamp(-1, 1).reshape(-1, 1), element.flatten()
    *lower, highest = powers.flatten(0, -3).unbind(1)
    values = highest.index_select(0, element)
    for power in reversed(lower):  # Horner's rule
        values = power.index_select(0, element).addcmul_(values, x)
    return values.reshape(*times.shape, powers.shape[-1])


def times_at(nodes: Tensor, shares: Tensor) -> Tensor:
    """`(E, K)`: the times at the fractions `shares (K,)` of the elements between `nodes (E + 1,)`."""
    return nodes[:-1, None] + nodes.diff().unsqueeze(-1) * shares


def equidistributed(times: Tensor, monitor: Tensor, elements: int) -> Tensor:
    """Nodes that share out evenly a `monitor (..., M + 1)`, which rises from 0 at these `times`."""
    shares = fractions(elements + 1, times)
    return interpolate(times.unsqueeze(-1), monitor / monitor[..., -1:], shares).squeeze(-1)
