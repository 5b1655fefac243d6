"""Exact mean passage times in two variables, by a sparse solve of the backward equation."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def passage_time(jumps, arrived, start):
    """For `jumps`, pairs of a step and its rate at each point of a lattice. No jump leaves the lattice."""
    index = np.arange(arrived.size).reshape(arrived.shape)
    places, generator = np.indices(arrived.shape), scipy.sparse.csr_array((arrived.size, arrived.size))
    for step, rates in jumps:
        targets = places + np.reshape(step, (-1, 1, 1))
        inside = ((targets >= 0) & (targets < np.reshape(arrived.shape, (-1, 1, 1)))).all(0)
        rows, values = index[inside], np.broadcast_to(rates, arrived.shape)[inside].astype(float)
        for columns, sign in ((index[tuple(targets[:, inside])], 1), (rows, -1)):
            generator += scipy.sparse.csr_array((sign * values, (rows, columns)), generator.shape)
    waiting = np.flatnonzero(~arrived)
    times = np.zeros(arrived.size)
    times[waiting] = scipy.sparse.linalg.spsolve(
        generator[waiting][:, waiting].tocsc(), -np.ones(len(waiting))
    )
    return times[index[start]]


def swirl(x, y):
    """The drift of a diffusion with no potential, which is at rest at (-1, 0) and (1, 0)."""
    return x - x**3 - x * y**2 + 0.5 * y, -(1 + 0.5 * x**2) * y + 0.4 * (x**2 - 1)


def swirl_variances(x, y):
    return 1 + 0.3 * x + 0.2 * x**2, 0.5 + 0.25 * y**2


def swirl_time(noise, cells):
    """From (-1, 0) to x = 0.9 in Itô's sense, extrapolated from `cells` per unit length and twice as many."""

    def on_grid(count):
        x, y = np.meshgrid(
            *(np.arange(a * count, b * count + 1) / count for a, b in ((-2, 1), (-1.5, 1))), indexing="ij"
        )
        jumps = [
            (sign * np.array(step), noise * a * count**2 / 2 * np.exp(sign * b / (noise * a * count)))
            for step, b, a in zip(((1, 0), (0, 1)), swirl(x, y), swirl_variances(x, y), strict=True)
            for sign in (1, -1)
        ]
        return passage_time(jumps, x >= 0.9 - 1e-9, (count, 3 * count // 2))

    coarse, fine = on_grid(cells), on_grid(2 * cells)
    return fine * (fine / coarse) ** (1 / 3)


# A dimer makes its monomer and destroys it. The states are at X = 0.2 and 2.5, and the saddle at 1.
DIMERS = ["-> X; 0.5", "X -> ; 3.2", "2 X <-> Y; 0.5, 2", "Y -> X + Y; 14.8", "X + Y -> Y; 4"]


def dimer_time(size):
    """From the low state until Y reaches 0.9, which is well past the saddle at 0.25."""
    n, m = np.indices((int(3.5 * size), int(0.9 * size) + 1))
    jumps = [
        ((1, 0), 0.5 * size + 14.8 * m),
        ((-1, 0), 3.2 * n + 4 * n * m / size),
        ((-2, 1), 0.5 * n * (n - 1) / size),
        ((2, -1), 2 * m),
    ]
    return passage_time(jumps, m == m.max(), (round(0.2 * size), round(0.01 * size)))
