"""Linear equations of a Markov chain, solved so that every entry keeps its digits, however small.

Gaussian elimination of a generator subtracts only on the diagonal, and a pivot loses its digits only at a
state that the chain hardly ever escapes from. So one state of each well is held back as a milestone, SuperLU
eliminates the rest, and the milestones go as by Grassmann, Taksar and Heyman, with no subtraction.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu

from torchmam._deadline import check_deadline
from torchmam._errors import ConvergenceError

_ROUNDING = 1e-8  # by which chances that add up to 1 may miss it
_KILLING = 1e-10  # the chance at each jump, when looking for the well that has no milestone
_MOST_MILESTONES = 64
_LEAF = 64  # states, below which nested dissection stops


class Transient:
    """The chain with `rates (N, N)`, stopped when it leaves the states `free (N,)`, as it surely does.

    `places (N, d)` are the states' indices on their lattice, and `wells` those that may be metastable.
    """

    def __init__(
        self, rates: scipy.sparse.csr_matrix, free: np.ndarray, places: np.ndarray, wells: np.ndarray
    ):
        self._rates, self._outflow = rates, np.asarray(rates.sum(1)).ravel()
        self._held = np.unique(wells[free[wells]])
        order = _dissected(rates, places, np.flatnonzero(free))
        while True:
            self._rest = order[~np.isin(order, self._held)]
            leaving = rates[self._rest]
            self._inner, self._into = leaving[:, self._rest], leaving[:, self._held]
            try:
                self._factors = self._factored(0.0)
                chances = self._factors.solve(np.column_stack([self._into.toarray(), leaving @ ~free]))
                if abs(chances.sum(1) - 1).max(initial=0.0) < _ROUNDING:
                    break
            except RuntimeError:  # a pivot was lost altogether
                pass
            if len(self._held) >= _MOST_MILESTONES:
                raise ConvergenceError(f"the chain has over {_MOST_MILESTONES} wells; choose a smaller grid")
            visits = self._factored(_KILLING).solve(np.ones(len(self._rest)), "T") * self._outflow[self._rest]
            self._held = np.append(self._held, self._rest[visits.argmax()])
        leaving = rates[self._held]
        self._from = leaving[:, self._rest]
        reduced = np.column_stack([leaving[:, self._held].toarray(), leaving @ ~free]) + self._from @ chances
        self._inverse = _inverse(reduced[:, :-1], reduced[:, -1])

    def solve(self, source: np.ndarray, *, forward: bool = False) -> np.ndarray:
        """`u` with `-Q u = source`, or `-u Q = source` if `forward`. It is zero outside the free states."""
        check_deadline()
        mode, inverse = ("T", self._inverse.T) if forward else ("N", self._inverse)
        gather, scatter = (self._into.T, self._from.T) if forward else (self._from, self._into)
        found = np.zeros(len(source))
        found[self._held] = inverse @ (
            source[self._held] + gather @ self._factors.solve(source[self._rest], mode)
        )
        found[self._rest] = self._factors.solve(source[self._rest] + scatter @ found[self._held], mode)
        return found

    def _factored(self, killing: float) -> SuperLU:
        """Pivots stay on the diagonal, so that the signs of the factors do too."""
        matrix = (scipy.sparse.diags((1 + killing) * self._outflow[self._rest]) - self._inner).tocsc()
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _inverse(rates: np.ndarray, leaks: np.ndarray) -> np.ndarray:
    """Of `diag(outflow) - rates`. Each pivot is the sum of the ways out, and never a difference."""
    count = len(rates)
    table = np.column_stack([rates, leaks, np.eye(count)])
    for state in range(count):
        table[state, state] = 0.0
        table[state] /= table[state, : count + 1].sum()
        table += np.outer(table[:, state], table[state])
        table[:, state] = 0.0
    return table[:, count + 1 :]


def _dissected(rates: scipy.sparse.csr_matrix, places: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The order of nested dissection, which in three variables fills in far less than SuperLU's own."""
    rows, columns = rates.nonzero()
    reach = abs(places[rows] - places[columns]).max(0, initial=1)
    parts, waiting, columnwise = [], [states], np.ascontiguousarray(places.T)
    while waiting:
        some = waiting.pop()
        own = columnwise[:, some]
        widths = np.ptp(own, axis=1) / reach if len(some) > _LEAF else np.zeros(1)
        if widths.max() < 2:
            parts.append(some)
            continue
        axis = int(widths.argmax())
        along = own[axis]
        first = (along.min() + along.max() - reach[axis] + 1) // 2
        parts.append(some[(along >= first) & (along < first + reach[axis])])
        waiting += [some[along < first], some[along >= first + reach[axis]]]
    return np.concatenate(parts[::-1])
