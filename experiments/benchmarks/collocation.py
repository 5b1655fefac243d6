"""What a user would otherwise write: direct collocation in CasADi, solved by IPOPT.

The momentum is the control: minimise the integral of `theta . H_theta - H` subject to `phi' = H_theta`, over
a long fixed time, by Gauss-Legendre collocation with exact sparse Hessians. The start is already bent toward
the right channel. Each point's mean square is an unknown of its own, which keeps a nonlocal drift sparse.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi
import numpy as np

Hamiltonian = Callable[[casadi.SX, casadi.SX, casadi.SX], casadi.SX]


def _next(v: casadi.SX) -> casadi.SX:
    return casadi.vertcat(v[1:], v[0])


def schlogl(rho: casadi.SX, theta: casadi.SX, _: casadi.SX) -> casadi.SX:
    growth, tilt = casadi.exp(theta), casadi.exp(_next(theta) - theta)
    reactions = (growth - 1) * (0.8 + 3.1 * rho**2 - (2.9 * rho + rho**3) / growth)
    return casadi.sum1(reactions + 4 * (tilt - 1) * (rho - _next(rho) / tilt))


def ginzburg_landau(rho: casadi.SX, p: casadi.SX, mean_square: casadi.SX) -> casadi.SX:
    """In terms of `p = theta dx`."""
    n = rho.numel()
    laplacian = (_next(rho) + casadi.vertcat(rho[-1], rho[:-1]) - 2 * rho) * n**2
    return casadi.dot(p, 0.005 * laplacian + rho - rho**3 - 0.5 + mean_square) + n * casadi.sumsqr(p)


def maier_stein(z: casadi.SX, theta: casadi.SX, _: casadi.SX) -> casadi.SX:
    x, y = z[0], z[1]
    return theta[0] * (x - x**3 - 10 * x * y**2) - theta[1] * (1 + x**2) * y + casadi.sumsqr(theta) / 2


def _interval(hamiltonian: Hamiltonian, n: int, step: float, points: list[float]) -> casadi.Function:
    """From one interval's ends and inner unknowns to its action and its defects."""
    slopes, last, weights = casadi.collocation_coeff(points)
    phi, theta, mean = casadi.SX.sym("phi", n), casadi.SX.sym("theta", n), casadi.SX.sym("mean")
    energy = hamiltonian(phi, theta, mean)
    mean = mean if casadi.depends_on(energy, mean) else casadi.SX(0, 1)
    velocity = casadi.gradient(energy, theta)
    outputs = [velocity, casadi.dot(theta, velocity) - energy, mean - casadi.sumsqr(phi) / n]
    point = casadi.vertcat(phi, theta, mean)
    local = casadi.Function("local", [point], outputs)

    left, right = casadi.SX.sym("left", n), casadi.SX.sym("right", n)
    inner = casadi.SX.sym("inner", point.numel(), len(points))
    velocities, lagrangians, means = local.map(len(points))(inner)
    values = casadi.horzcat(left, inner[:n, :])
    defects = casadi.veccat(values @ slopes - step * velocities, values @ last - right, means)
    return casadi.Function("interval", [left, inner, right], [step * lagrangians @ weights, defects])


def solve(
    hamiltonian: Hamiltonian,
    guess: Callable[[np.ndarray], np.ndarray],
    duration: float,
    intervals: int,
    degree: int,
) -> float:
    """The action. `guess(s)` gives the first path `(n, len(s))` for `s` from 0 to 1, ends included."""
    ends, points = guess(np.array([0.0, 1.0])), casadi.collocation_points(degree, "legendre")
    n = len(ends)
    interval = _interval(hamiltonian, n, duration / intervals, points)
    nodes = casadi.MX.sym("nodes", n, intervals - 1)
    inner = casadi.MX.sym("inner", interval.size1_in(1), intervals * degree)
    actions, defects = interval.map(intervals)(
        casadi.horzcat(ends[:, 0], nodes), inner, casadi.horzcat(nodes, ends[:, 1])
    )
    problem = {"x": casadi.veccat(nodes, inner), "f": casadi.sum2(actions), "g": casadi.vec(defects)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 300}}
    solver = casadi.nlpsol("path", "ipopt", problem, options)

    path = guess((np.arange(intervals)[:, None] + np.array(points)).ravel() / intervals)
    at_points = np.vstack([path, 0 * path, (path**2).mean(0)])[: inner.size1()]
    first = casadi.veccat(guess(np.arange(1, intervals) / intervals), at_points)
    return float(solver(x0=first, lbg=0, ubg=0)["f"])


def nucleating(start: np.ndarray, end: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A field's first path, on which the middle of the ring switches first."""
    lag = np.exp(1.5 * np.cos(2 * np.pi * np.arange(len(start)) / len(start)))[:, None]
    return lambda s: start[:, None] + (end - start)[:, None] * s / (s + (1 - s) * lag)


def arched(s: np.ndarray) -> np.ndarray:
    """Maier-Stein's first path, off the axis."""
    return np.stack([2 * s - 1, 0.3 * np.sin(np.pi * s)])
