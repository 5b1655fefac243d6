"""Algorithm 2 of Zakine and Vanden-Eijnden, Phys. Rev. X 13, 041044 (2023), in plain NumPy.

This is the baseline of the speed benchmarks: first order, the paper's settings, hand-written gradients.
It is given every advantage that leaves the algorithm alone: LAPACK does the upwind sweeps, nothing loops
over the points of the path, and it runs only the bent start, which is the one that wins. The ends are
pinned, since the printed reflection reaches NaN at a fixed point.

    python -m problems.numpy_baseline     # about three minutes
"""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

Array = np.ndarray
Trace = list[tuple[float, float]]  # (process seconds, action)

_READ_EVERY = 100  # steps


def schlogl(rho: Array, theta: Array, gamma: float = 4.0) -> tuple[Array, Array, Array]:
    """`H`, `dH/drho` and `dH/dtheta` of the ring, at the rates (0.8, 2.9, 3.1, 1)."""
    square, grow = rho * rho, np.exp(theta)
    shrink = 1 / grow
    births, deaths = 0.8 + 3.1 * square, rho * (2.9 + square)
    around = shrink * (np.roll(grow, 1, -1) + np.roll(grow, -1, -1))
    hops, loose = gamma * (around - 2), rho * shrink
    arrivals = grow * (np.roll(loose, 1, -1) + np.roll(loose, -1, -1))
    gain, loss = grow - 1, shrink - 1
    return (
        (births * gain + deaths * loss + rho * hops).sum(-1),
        6.2 * rho * gain + (2.9 + 3 * square) * loss + hops,
        births * grow - deaths * shrink + gamma * (arrivals - rho * around),
    )


def ginzburg_landau(rho: Array, theta: Array) -> tuple[Array, Array, Array]:
    """`H` and its functional derivatives, at D = 0.005, kappa = 1 and h = -0.5."""
    coupling, square = 0.005 * rho.shape[-1] ** 2, rho * rho
    own = 1 - 2 * coupling - square
    field = square.mean(-1, keepdims=True) - 0.5
    drift = coupling * (np.roll(rho, 1, -1) + np.roll(rho, -1, -1)) + own * rho + field
    spread = coupling * (np.roll(theta, 1, -1) + np.roll(theta, -1, -1))
    by_rho = spread + (own - 2 * square) * theta + 2 * rho * theta.mean(-1, keepdims=True)
    return ((drift + theta) * theta).mean(-1), by_rho, drift + 2 * theta


class Case(NamedTuple):
    """The transition from the low uniform state to the high one, with the paper's settings."""

    gradients: Callable[[Array, Array], tuple[Array, Array, Array]]
    drift: tuple[float, ...]  # of a uniform state: a polynomial, highest power first
    sites: int
    weight: float  # of the inner product
    alpha: float
    step: float
    action: float  # from an independent solver


CASES = {
    "schlogl": Case(schlogl, (-1, 3.1, -2.9, 0.8), 40, 1.0, 1.0, 0.01, 0.1612858),
    "ginzburg_landau": Case(ginzburg_landau, (-1, 1, 1, -0.5), 64, 1 / 64, 0.33, 0.001, 0.0696455),
}


def bent_start(case: Case, cells: int) -> Array:
    """The path on which the middle of the ring switches first, as in torchmam's own bent start."""
    low, _, high = np.sort(np.roots(case.drift).real)
    s = np.linspace(0, 1, cells + 1)[:, None]
    lag = np.exp(1.5 * np.cos(2 * np.pi * np.arange(case.sites) / case.sites))
    return low + (high - low) * s / (s + (1 - s) * lag)


def iterate(case: Case, cells: int = 400) -> Iterator[tuple[Array, Array]]:
    """`phi` and `theta` after each step, for ever."""
    phi = _respace(bent_start(case, cells))[0]
    theta = np.zeros_like(phi)
    while True:
        u, v = phi + case.alpha * theta, phi - case.alpha * theta
        pace, by_phi, by_theta = _forces(case, phi, theta)
        _sweep(u[::-1], pace[::-1], (case.alpha * by_phi - by_theta)[::-1], case.step)
        pace, by_phi, by_theta = _forces(case, 0.5 * (u + v), (u - v) * (0.5 / case.alpha))
        _sweep(v, pace, case.alpha * by_phi + by_theta, case.step)
        phi, theta = _respace(0.5 * (u + v), (u - v) * (0.5 / case.alpha))
        yield phi, theta


def trace(name: str, tolerance: float = 1e-2, max_steps: int = 200_000) -> Trace:
    """Run a case until its action has stayed within `tolerance` for the last tenth of the run.

    The action starts at zero and overshoots, so its first pass through the reference means nothing.
    """
    case, readings, outside = CASES[name], [], 0
    began = time.process_time()
    for phi, theta in itertools.islice(iterate(case), _READ_EVERY - 1, max_steps, _READ_EVERY):
        action = 0.5 * case.weight * float(np.vdot(theta[1:] + theta[:-1], np.diff(phi, axis=0)))
        readings.append((time.process_time() - began, action))
        if not abs(action / case.action - 1) <= tolerance:
            outside = len(readings)
        elif len(readings) > 1.1 * outside + 10:
            break
    return readings


def seconds_to(readings: Trace, action: float, tolerance: float) -> float:
    """When a trace came within `tolerance` of `action` for good; infinite if it ended outside."""
    inside = itertools.takewhile(
        lambda reading: abs(reading[1] / action - 1) <= tolerance, reversed(readings)
    )
    return min((seconds for seconds, _ in inside), default=float("inf"))


def _forces(case: Case, phi: Array, theta: Array) -> tuple[Array, Array, Array]:
    """The paper's lambda over the spacing in `s`, and the two gradients."""
    energy, by_phi, by_theta = case.gradients(phi, theta)
    tangent = np.gradient(phi, axis=0)
    along, square = (case.weight * np.einsum("ij,ij->i", part, tangent) for part in (by_theta, tangent))
    pace = (np.abs(along) + np.sqrt(np.maximum(along * along - 4 * energy * square, 0))) / (2 * square)
    return pace, by_phi, by_theta


def _sweep(wave: Array, pace: Array, source: Array, step: float) -> None:
    """One implicit upwind step, in place, of a wave that travels from its first point to its last."""
    courant = step * pace[1:-1]
    right = wave[1:-1] + step * source[1:-1]
    right[0] += courant[0] * wave[0]
    wave[1:-1] = dtbtrs(np.stack([1 + courant, -np.roll(courant, -1)]), right, uplo="L")[0]


def _respace(*paths: Array) -> list[Array]:
    """The paths at points that are evenly spaced along the first."""
    steps = np.diff(paths[0], axis=0)
    length = np.concatenate([[0], np.sqrt(np.einsum("ij,ij->i", steps, steps)).cumsum()])
    place = np.interp(np.linspace(0, length[-1], len(length)), length, np.arange(len(length)))
    left = np.minimum(place.astype(int), len(length) - 2)
    share = (place - left)[:, None]
    return [(1 - share) * path[left] + share * path[left + 1] for path in paths]


if __name__ == "__main__":
    for name, case in CASES.items():
        print(f"{name}: within 1e-2 after {seconds_to(trace(name), case.action, 1e-2):.1f} s")
