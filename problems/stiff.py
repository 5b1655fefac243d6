"""Seeded networks with a few transcripts beside many proteins. Each returns a list of reactions."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq


def reporters(source, level, count, seed):
    """A cascade of genes that reads `source` near `level`. Nothing reads it back, so it changes no action."""
    random, lines = np.random.default_rng(seed), []
    for i in range(count):
        size, decay, most = 10 ** random.uniform([2, -1, 0], [5, 0.5, 1.5])
        lines += [
            f"0 -> rm{i}; 0.01 + {most:.3g}*{source}^2/({level:.3g}^2 + {source}^2)",
            f"rm{i} -> 0; 1",
            f"0 -> rp{i}; {size * decay / 5:.3g}*rm{i}",
            f"rp{i} -> 0; {decay:.3g}",
        ]
        source, level = f"rp{i}", size
    return lines


def self_activation(most):
    """One species, with its actions up and down from the birth-death integral."""

    def birth(x):
        return most * (0.05 + x**4 / ((0.45 * most) ** 4 + x**4))

    low, top, high = (
        brentq(lambda x: birth(x) - x, a * most, b * most) for a, b in ((0, 0.2), (0.2, 0.6), (0.6, 2))
    )
    actions = [quad(lambda x: np.log(x / birth(x)), end, top, epsrel=1e-12)[0] for end in (low, high)]
    return [f"0 -> X; {most}*(0.05 + X^4/(({0.45 * most})^4 + X^4))", "X -> 0; 1"], actions


def toggle(seed):
    """Two genes that repress each other as dimers, which bind up to 1,000 times faster than they decay."""
    random, lines = np.random.default_rng(seed), []
    sizes = dict(zip("AB", 10 ** random.uniform(2, 4, 2), strict=True))
    for own, other in ("AB", "BA"):
        fast, transcripts = 10 ** random.uniform([1, 0.3], [3, 1.3])
        threshold = sizes[other] / random.uniform(20, 60)
        lines += [
            f"0 -> m{own}; {5 * transcripts:.4g}*(0.002 + 1/(1 + ({other}2/{threshold:.4g})^1.5))",
            f"m{own} -> 0; 5",
            f"0 -> {own}; {sizes[own] / transcripts:.4g}*m{own}",
            f"{own} -> 0; 1",
            f"2 {own} <-> {own}2; {fast / sizes[own] / 3:.4g}, {fast:.4g}",
            f"{own}2 -> 0; 0.2",
        ]
    return lines


def relay(seed):
    """A gene that activates itself through kinases, each a share of a fixed total."""
    random = np.random.default_rng(seed)
    size, transcripts = 10 ** random.uniform([3, 0.5], [6, 1.5])
    last = int(random.integers(2, 6))
    active = f"(X{last}/{0.4 * size:.4g})^3"
    lines = [
        f"0 -> m; {3 * transcripts:.4g}*(0.02 + {active}/(1 + {active}))",
        "m -> 0; 3",
        f"0 -> X0; {size / transcripts:.4g}*m",
        "X0 -> 0; 1",
    ]
    for i, fast in enumerate(10 ** random.uniform(0, 3, last), 1):
        lines += [
            f"0 -> X{i}; {fast:.4g}*X{i - 1}*({4 * size:.4g} - X{i})/{3 * size:.4g}",
            f"X{i} -> 0; {fast:.4g}",
        ]
    return lines


def redundant(first, second):
    """A protein that either of two transcripts can switch on, with these sizes. Each is a channel."""
    lines = [f"0 -> P; 2e4*(0.002 + a^3/({first**3 / 8} + a^3) + b^3/({second**3 / 8} + b^3))", "P -> 0; 1"]
    for name, size in (("a", first), ("b", second)):
        lines += [f"0 -> {name}; {3 * size}*(0.04 + Q^4/(8e3^4 + Q^4))", f"{name} -> 0; 3"]
    return [*lines, "0 -> Q; 10*P", "Q -> 0; 10"]
