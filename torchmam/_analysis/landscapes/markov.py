"""The stationary density, the committor, passage times and currents of a chain, on its flat nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from torchmam._analysis.landscapes.chains import Chain, bernoulli
from torchmam._analysis.landscapes.elimination import Transient
from torchmam._errors import ConvergenceError

Region = Callable[[np.ndarray], np.ndarray]  # (P, d) -> (P,), whether each point is in it

_BISECTIONS = 24
_NEAREST_CUT = 1e-4  # of an edge
_POWER_STEPS = 500
_POWER_TOLERANCE = 1e-9


class Reactive(NamedTuple):
    time: np.ndarray
    committor: np.ndarray
    current: np.ndarray  # (N, d)
    rate: float


def without_traps(chain: Chain, wells: np.ndarray, real: np.ndarray) -> Chain:
    """Truncation can leave a node with no way back. No jump leads to one, unless it is marked `real (N,)`."""
    homes = real.copy()
    homes[wells] = True
    kept = _leads_to(chain.matrix(), homes)[chain.targets]
    return chain._replace(rates=chain.rates * kept)


def stationary(chain: Chain, wells: np.ndarray) -> tuple[np.ndarray, bool]:
    """The probabilities of the class of `wells[0]`, and whether they are conditioned on not leaving it."""
    rates = chain.matrix()
    labels = connected_components(rates, connection="strong")[1]
    free = labels == labels[wells[0]]
    weights = np.zeros(len(free))
    weights[wells[0]] = 1.0
    if not (rates @ ~free)[free].any():
        free[wells[0]] = False
        weights += Transient(rates, free, chain.places, wells).solve(rates.T @ weights, forward=True)
        return weights / weights.sum(), False
    solver = Transient(rates, free, chain.places, wells)
    for _ in range(_POWER_STEPS):
        before, weights = weights, solver.solve(weights, forward=True)
        weights /= weights.sum()
        if not (abs(weights - before) > _POWER_TOLERANCE * weights).any():
            return weights, True
    raise ConvergenceError("the system dies out too fast to have a density until then; raise the size")


def reactive(
    chain: Chain, wells: np.ndarray, regions: tuple[Region, Region], marks: tuple[np.ndarray, np.ndarray]
) -> Reactive:
    """From the first region to the second, whose nodes are `marks`."""
    (start, end), places = marks, chain.places
    arriving = _cut(chain, regions[1], end)
    rates = arriving.matrix()
    onward = scipy.sparse.diags(1.0 * ~end) @ rates
    sure = ~_leads_to(onward, ~_leads_to(onward, end))
    time = Transient(rates, sure & ~end, places, wells).solve(np.ones(len(end)))
    time[~sure] = np.inf

    chain, (weights, _) = _cut(arriving, regions[0], start), stationary(chain, wells)
    rates = chain.matrix()
    solver = Transient(rates, _leads_to(rates, start | end) & ~start & ~end, places, wells)
    committor = solver.solve(rates @ end) + end
    # The density of those that were last in the start: the stationary one times the backward committor.
    outbound = solver.solve(rates.T @ (weights * start), forward=True) + weights * start
    flux = outbound[chain.sources] * chain.rates * committor[chain.targets]
    return Reactive(time, committor, current(chain, flux), flux[start[chain.sources]].sum() / outbound.sum())


def current(chain: Chain, flux: np.ndarray) -> np.ndarray:
    """`(N, d)`, from the flux along each jump, which its two ends share."""
    points = chain.points
    carried = 0.5 * flux[:, None] * (points[chain.targets] - points[chain.sources]) / chain.volume
    ends = np.concatenate([chain.sources, chain.targets])
    return np.stack([np.bincount(ends, np.tile(part, 2), len(points)) for part in carried.T], -1)


def _cut(chain: Chain, region: Region, marks: np.ndarray) -> Chain:
    """A diffusion's jumps into a region stop at its edge. A staircase would be of first order."""
    if chain.exponents is None:
        return chain
    crossing = np.flatnonzero(marks[chain.sources] != marks[chain.targets])
    inward, points = marks[chain.targets[crossing]], chain.points
    first, second = points[chain.sources[crossing]], points[chain.targets[crossing]]
    outer, inner = np.where(inward[:, None], first, second), np.where(inward[:, None], second, first)
    share = np.ones(len(crossing))
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1) if len(crossing) else ():
        share -= step * region(outer + (share - step)[:, None] * (inner - outer))
    share, against = share.clip(_NEAREST_CUT), np.where(inward, -1, 1) * chain.exponents[crossing]
    rates = chain.rates.copy()
    rates[crossing] *= bernoulli(share * against) / (share * bernoulli(against))
    return chain._replace(rates=rates)


def _leads_to(rates: scipy.sparse.csr_matrix, goals: np.ndarray) -> np.ndarray:
    if not goals.any():
        return goals
    backwards = scipy.sparse.csr_matrix((rates > 0).T)
    return np.isfinite(dijkstra(backwards, indices=np.flatnonzero(goals), unweighted=True, min_only=True))
