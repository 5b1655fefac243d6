"""Whole molecules that keep a network's conserved totals.

The mean time of an escape grows exponentially with a total, so one molecule more or less shows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from torch import Tensor

from torchmam.models._base import Model

_WHOLE = 1e-6  # of a molecule; less is rounding error
_LARGEST_DENOMINATOR = 1000


def whole_counts(amounts: np.ndarray, laws: np.ndarray | None) -> np.ndarray:
    """Counts near `amounts (n,)` whose totals `laws @ counts` are the nearest whole ones. Zero stays zero."""
    counts = amounts.round()
    if laws is None:
        return counts
    totals = np.floor(laws @ amounts + 0.5 + _WHOLE)
    kinds, kind_of = np.unique(laws.T, axis=0, return_inverse=True)  # the cells of a lattice are alike
    while True:
        excess = laws @ counts - totals
        moves = []
        for kind, column in enumerate(kinds):
            pull = -excess @ column
            gain, way = 2 * abs(pull) - column @ column, np.sign(pull)
            able = np.flatnonzero((kind_of.ravel() == kind) & (amounts > 0) & (counts + way >= 0))
            if gain > _WHOLE and len(able):
                strain = way * (counts - amounts)[able]
                chosen = able[np.argsort(strain, kind="stable")[: max(1, int(abs(pull) / (column @ column)))]]
                moves.append((strain.min(), -gain, kind, way, chosen))
        if not moves:
            return counts
        *_, way, chosen = min(moves)
        counts[chosen] += way


def with_whole_totals(sizes: Sequence[float], model: Model, state: Tensor) -> list[float]:
    """Distinct sizes near these evenly spaced ones, at which the totals are whole numbers of molecules.

    If the totals share no such unit within that spacing, the smallest is made whole, since it matters most.
    """
    laws = model._conserved() if hasattr(model, "_kinetics") else None
    totals = [] if laws is None else sorted(t for t in (laws.to(state) @ state).abs().tolist() if t > 0)
    spacing = sizes[1] - sizes[0]
    totals = [total for total in totals if total * sizes[-1] >= 1]  # a smaller one holds no molecule
    if not totals:
        return list(sizes)
    ratios = [Fraction(total / totals[0]).limit_denominator(_LARGEST_DENOMINATOR) for total in totals]
    unit = math.lcm(*(ratio.denominator for ratio in ratios)) / totals[0]
    unit = unit if unit <= spacing else 1 / totals[0]
    multiples = [0]
    for size in sizes:
        multiples.append(max(round(size / unit), multiples[-1] + 1))
    return [float(f"{multiple * unit:.12g}") for multiple in multiples[1:]]
