"""An orbit of Hamilton's equations as polynomials in time, for Gauss collocation."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchmam._numerics.curves import fractions, interpolate, running_sum

STAGES = 4  # of order 8. An odd number would put a pole of the stability function on the real axis


class Rule(NamedTuple):
    """Gauss collocation on the unit element."""

    points: Tensor  # (s,)
    weights: Tensor  # (s,)
    slopes: Tensor  # (s, s): from the stage values less the left one, to the derivatives at the stages
    onward: Tensor  # (s,): from the same to the right value less the left one
    highest: Tensor  # (s,): from the same to the coefficient of the highest Legendre polynomial
    powers: Tensor  # (s, s): from the same to the powers 1 to s of the fraction of the element
    fit: Tensor  # (s, s): from values at the stages alone to the powers 0 to s - 1
    poles: Tensor  # (s / 2,): one of each conjugate pair of the eigenvalues of `slopes`
    to_poles: Tensor  # (s / 2, s)
    from_poles: Tensor  # (s, s / 2); the real part of its product undoes `to_poles`


@cache
def gauss_rule(device: torch.device) -> Rule:
    x, weights = legendre.leggauss(STAGES)
    points, degrees = (x + 1) / 2, np.arange(1, STAGES + 1)
    powers = np.linalg.inv(points[:, None] ** degrees)
    plain = np.vander(points, increasing=True)
    slopes = (plain * degrees) @ powers
    poles, vectors = np.linalg.eig(slopes)
    upper = poles.imag > 0
    tables = {
        "points": points,
        "weights": weights / 2,
        "slopes": slopes,
        "onward": powers.sum(0),
        "highest": powers[-1] / math.comb(2 * STAGES, STAGES),
        "powers": powers,
        "fit": np.linalg.inv(plain),
        "poles": poles[upper],
        "to_poles": np.linalg.inv(vectors)[upper],
        "from_poles": 2 * vectors[:, upper],
    }
    with torch.inference_mode(False):
        return Rule(**{name: torch.tensor(table, device=device) for name, table in tables.items()})


class Orbit(NamedTuple):
    """`E` elements of `z = (phi, p)`. The node `middle` is halfway up the climb, at time 0."""

    times: Tensor  # (E + 1,)
    nodes: Tensor  # (E + 1, 2 n)
    stages: Tensor  # (E, s, 2 n)
    middle: int

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.times.device)

    @property
    def weights(self) -> Tensor:
        """The time that each stage stands for, `(E, s)`."""
        return self.times.diff().unsqueeze(-1) * self.rule.weights

    @property
    def rises(self) -> Tensor:
        """The stage values less the left value of their element."""
        return self.stages - self.nodes[:-1, None]

    def at(self, times: Tensor) -> Tensor:
        """`(K,) -> (K, 2 n)`."""
        element = (torch.searchsorted(self.times, times) - 1).clamp(0, len(self.stages) - 1)
        share = ((times - self.times[element]) / self.times.diff()[element]).clamp(0, 1)
        terms = torch.linalg.vander(share, N=STAGES + 1)[:, 1:] @ self.rule.powers
        return self.nodes[element] + (terms.unsqueeze(-1) * self.rises[element]).sum(1)

    def refined(self, pieces: Tensor) -> Orbit:
        """The orbit on a mesh that has about `pieces (E,)` elements for each of these."""
        before, after = slice(None, self.middle), slice(self.middle, None)
        times, middle = mesh(
            (self.times[: self.middle + 1], pieces[before]), (self.times[after], pieces[after])
        )
        return Orbit(times, self.at(times), self.at(stage_times(times)).unflatten(0, (-1, STAGES)), middle)


def mesh(before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> tuple[Tensor, int]:
    """Nodes, and the index of the middle one, from each half's times and the elements wanted between them."""
    halves = []
    for times, pieces in (before, after):
        count = running_sum(pieces)
        wanted = fractions(max(1, round(count[-1].item())) + 1, times) * count[-1]
        halves.append(interpolate(times.unsqueeze(-1), count, wanted).squeeze(-1))
    return torch.cat([halves[0][:-1], halves[1]]), len(halves[0]) - 1


def stage_times(times: Tensor) -> Tensor:
    """`(E + 1,) -> (E s,)`."""
    return (times[:-1, None] + times.diff().unsqueeze(-1) * gauss_rule(times.device).points).flatten()
