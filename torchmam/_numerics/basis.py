"""Polynomials on the unit element, and their Gauss quadrature.

Coefficients are ordered: the bubbles by rising degree, then the left value, then the right one. Bubbles are
integrals of Legendre polynomials, so the last one holds exactly what the degree below cannot.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchmam._limits import SMALL
from torchmam._numerics.piecewise import quadrature


@dataclass(frozen=True)
class Basis:
    """Tables for degree `P` and `Q` Gauss points, which are Radau points if `Q = P`."""

    points: Tensor  # (Q,)
    weights: Tensor  # (Q,)
    values: Tensor  # (Q, P + 1)
    slopes: Tensor  # (Q, P + 1)
    mass: Tensor  # (P + 1, P + 1)
    products: Tensor  # ((P + 1)^2, 4 Q): weighted slope-slope, slope-value, value-slope and value-value
    lobatto: Tensor  # (P + 1,): where to sample a curve in order to fit it
    fit: Tensor  # (P + 1, P + 1): samples to coefficients
    powers: Tensor  # (P + 1, P + 1): coefficients to powers of 2 xi - 1
    gauss_powers: Tensor  # (Q, Q): values at the Gauss points to the same powers


def points_for(degree: int, variables: int) -> int:
    """With only `degree + 1` Gauss points, a minimiser hides barriers between them in slow regions."""
    return degree + (3 if variables <= SMALL else 2)


def basis_for(degree: int, points: int, like: Tensor) -> Basis:
    return _tables(degree, points, like.dtype, like.device)


@cache
def monomials(count: int, powers: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Powers of `2 xi - 1` at `count + 1` even fractions from 0 to 1, `(count + 1, powers)`."""
    table = np.vander(np.linspace(-1, 1, count + 1), powers, increasing=True)
    return torch.tensor(table, dtype=dtype, device=device)


@cache
def _tables(degree: int, count: int, dtype: torch.dtype, device: torch.device) -> Basis:
    shapes = [legendre.Legendre.basis(k).integ(lbnd=-1) for k in range(1, degree)]
    shapes += [legendre.Legendre([0.5, -0.5]), legendre.Legendre([0.5, 0.5])]
    x, weights = quadrature(count, radau=count == degree)
    weights = weights / 2
    values = np.stack([shape(x) for shape in shapes], -1)
    slopes = np.stack([2 * shape.deriv()(x) for shape in shapes], -1)
    pairs = [(slopes, slopes), (slopes, values), (values, slopes), (values, values)]
    products = np.stack([np.einsum("q,qa,qb->abq", weights, a, b) for a, b in pairs], 2)
    lobatto = -np.cos(np.pi * np.arange(degree + 1) / degree)
    samples = np.stack([shape(lobatto) for shape in shapes], -1)
    tables = (
        (x + 1) / 2,
        weights,
        values,
        slopes,
        products[:, :, 3].sum(-1),
        products.reshape((degree + 1) ** 2, -1),
        (lobatto + 1) / 2,
        np.linalg.inv(samples),
        np.linalg.solve(np.vander(lobatto, increasing=True), samples),
        np.linalg.inv(np.vander(x, increasing=True)),
    )
    return Basis(*(torch.tensor(table, dtype=dtype, device=device) for table in tables))
