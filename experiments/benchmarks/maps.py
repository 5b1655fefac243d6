"""Maps of the quasipotential and answers at finite noise: their errors and their cost.

    python experiments/benchmarks/maps.py known saddles cost noise

Each part takes one to three minutes on one core. Times are CPU seconds, without compilation.
"""

import argparse
import math
import time

import numpy as np
import torch
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import torchmam
from problems import landscapes as problems


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def grid(points, *ranges):
    return tuple(np.linspace(*bounds, points) for bounds in ranges)


def predator_prey(z):
    x, y = z.unbind(-1)
    eaten = x**2 / (1 + x**2)
    return 1.54 * x * (1 - x / 10.14) - eaten * y, 0.476 * eaten * y - 0.112509 * y**2


def two_cycles(z):
    x, y = z.unbind(-1)
    return x - x**3 / 3 + y - y**3 / 9, x + 0.9


BISTABLE = {
    "Maier-Stein": lambda: torchmam.models.MaierStein(beta=10.0),
    "predator-prey": lambda: torchmam.Diffusion(predator_prey),
    "toggle": lambda: torchmam.ReactionNetwork(
        ["-> u; 156/(1+v^3)", "-> v; 30/(1+u)", "u -> ; 1", "v -> ; 1"]
    ),
    "two cycles": lambda: torchmam.Diffusion(two_cycles),
}


def known():
    """The largest error and its estimate, over the range."""
    rotating, unit, wide = problems.rotating, (-1, 1), (-1.5, 1.5)
    closed = torchmam.ReactionNetwork(problems.TRIANGLE, species={"A": 6, "B": 0, "C": 0})
    opened = torchmam.ReactionNetwork(problems.DIMERS)
    cases = [
        ("rotation 1", rotating(problems.bowl, 1), problems.bowl, (unit, unit), (65, 129, 257)),
        ("rotation 10", rotating(problems.bowl, 10), problems.bowl, (unit, unit), (65, 129, 257)),
        (
            "skewed noise",
            rotating(problems.bowl, 3, problems.skewed),
            problems.bowl,
            (unit, unit),
            (65, 129, 257),
        ),
        ("two wells", rotating(problems.wells, 2, problems.skewed), problems.wells, (wide, unit), (65, 129)),
        ("cycle", torchmam.Diffusion(problems.ring), problems.ring_potential, (wide, wide), (65, 129, 257)),
        ("open network", opened, problems.relative_entropy(np.array([1, 2])), ((0, 3), (0, 5)), (129,)),
        ("closed network", closed, problems.relative_entropy(np.array([1, 2, 3]), 6), ((0, 6),) * 2, (129,)),
        (
            "three variables",
            rotating(problems.wells_in_space, 1),
            problems.wells_in_space,
            (wide, unit, unit),
            (65,),
        ),
    ]
    for name, model, exact, ranges, sizes in cases:
        errors, states = [], [[0, 0]] if exact is problems.bowl else None
        for points in sizes:
            found, seconds = timed(torchmam.quasipotential, model, grid(points, *ranges), states=states)
            errors.append(problems.relative_error(found, exact))
            estimate = found.error_estimate / found.value[found.value.isfinite()].max()
            order = f", order {math.log2(errors[-2] / errors[-1]):.1f}" if len(errors) > 1 else ""
            print(f"{name}, {points}: error {errors[-1]:.1e}, estimate {estimate:.1e}{order}", end="")
            print(f", converged {found.converged}, {seconds:.1f} s", flush=True)


def saddles():
    """On 257 x 257 points: each barrier against a path solve, and the cost in such solves."""
    for name, make in BISTABLE.items():
        found, seconds = timed(torchmam.quasipotential, make(), points=257)
        ends, costs = list(found.attractors.values()), []
        for i, j in ((0, 1), (1, 0)):
            solved, cost = timed(torchmam.minimize_action, make(), ends[i], ends[j])
            costs.append(cost)
            miss = found.barriers[i, j] / solved.action - 1
            print(f"{name}: action {solved.action:.7g}, map off by {miss:.1e}")
        print(f"{name}: {seconds:.1f} s, {seconds / np.mean(costs):.0f} solves, {found.warnings}", flush=True)


def cost():
    model = problems.rotating(problems.bowl, 3, problems.skewed)
    for points in (129, 257, 513, 1025):
        seconds = timed(torchmam.quasipotential, model, grid(points, (-1, 1), (-1, 1)), states=[[0, 0]])[1]
        print(
            f"{points}: {seconds:.2f} s, {1e6 * seconds / (points**2 * math.log(points**2)):.2f} us / N ln N"
        )


def noise():
    matrix, sigma = (
        np.array([[-1.0, 1, 0], [-1, -1, 0], [0, 0.5, -2]]),
        np.array([[1, 0, 0], [0.5, 0.8, 0], [0, 0.2, 1]]),
    )
    for size, strength, reach in ((2, 0.04, 1.0), (3, 0.2, 0.7)):
        a, s = matrix[:size, :size], sigma[:size, :size]
        model = torchmam.Diffusion(lambda x, a=a: x @ torch.tensor(a).T, s)
        found, seconds = timed(
            torchmam.stationary_density, model, strength, grid(9, *[(-reach, reach)] * size)
        )
        exact = multivariate_normal(cov=solve_continuous_lyapunov(a, -strength * s @ s.T))
        error = abs(found.log.numpy() - exact.logpdf(problems.points_of(found))).max()
        print(
            f"linear: error {error:.1e} down to {found.value.min():.0e}, {found}, {seconds:.0f} s", flush=True
        )
    model, axes = torchmam.models.MaierStein(beta=10.0), grid(41, (-1.2, 1.2), (-0.4, 0.4))
    landscape = torchmam.quasipotential(model, axes, tolerance=1e-3).value
    for strength in (0.08, 0.04, 0.02, 0.01):
        found = torchmam.stationary_density(model, strength, axes, tolerance=0.5)
        gap = (found.potential - landscape).abs().max()
        print(f"Maier-Stein at {strength}: potential off the map by {gap:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (known, saddles, cost, noise)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=list(parts))
    torchmam.quasipotential(BISTABLE["Maier-Stein"](), points=33)  # compiles the sweeps
    for name in parser.parse_args().parts:
        parts[name]()
