"""The least action in the plane by grid search, in NumPy and SciPy alone.

Dijkstra's algorithm finds the lowest channel on a grid. Its polygon is then cut finer and improved by
moving its corners. The answer is the action of a polygon, so the true minimum is never above it.
"""

import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

POINTS, HALF_WIDTH, LONGEST = 141, 3.5, 4
MOVES = [
    (i, j) for i in range(-LONGEST, LONGEST + 1) for j in range(-LONGEST, LONGEST + 1) if math.gcd(i, j) == 1
]


def cost(family, force, noise, dx, dy):
    """The action of the step `(dx, dy)` at its best speed."""
    (fx, fy), (ax, ay) = force, noise
    if family != "jumps":
        size = np.sqrt((fx * fx / ax + fy * fy / ay) * (dx * dx / ax + dy * dy / ay))
        return size - fx * dx / ax - fy * dy / ay
    # H = 0 fixes the squared speed. The equation is concave, so Newton's method rises to it from zero.
    total, square = 2 * ax * np.cosh(fx) + 2 * ay * np.cosh(fy), 0.0
    for _ in range(6):
        rx, ry = np.sqrt(square * dx * dx + 4 * ax * ax), np.sqrt(square * dy * dy + 4 * ay * ay)
        square = square + 2 * (total - rx - ry) / (dx * dx / rx + dy * dy / ry + 1e-300)
    speed = np.sqrt(np.maximum(square, 1e-30))
    px, py = np.arcsinh(speed * dx / (2 * ax)), np.arcsinh(speed * dy / (2 * ay))
    return (px - fx) * dx + (py - fy) * dy - (2 * ax * np.cosh(px) + 2 * ay * np.cosh(py) - total) / speed


def segments(landscape, a, b, order):
    """The actions of the straight lines from `a (..., 2)` to `b`, by Gauss's rule."""
    shares, weights = np.polynomial.legendre.leggauss(order)
    step = (b - a)[..., None]
    x, y = np.moveaxis(a[..., None] + step * (shares + 1) / 2, -2, 0)
    each = cost(landscape.family, landscape.force(x, y), landscape.noise(x, y), *np.moveaxis(step, -2, 0))
    return each @ weights / 2


def shortest(sources, targets, costs, first, last):
    graph = csr_matrix((np.maximum(costs, 1e-300), (sources, targets)), shape=(targets.max() + 1,) * 2)
    before, nodes = dijkstra(graph, indices=first, return_predecessors=True)[1], [last]
    while nodes[-1] != first:
        nodes.append(before[nodes[-1]])
    return nodes[::-1]


def grid_polygon(landscape):
    """Simpson's rule on each edge, whose middle lies on a grid of half the spacing."""
    axis = np.linspace(-HALF_WIDTH, HALF_WIDTH, 2 * POINTS - 1)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    table, spacing = np.array([landscape.force(x, y), landscape.noise(x, y)]), axis[2] - axis[0]
    index, edges = np.arange(POINTS**2).reshape(POINTS, POINTS), []
    for i, j in MOVES:
        rows, columns = (np.arange(max(0, -k), POINTS - max(0, k)) for k in (i, j))
        at = [table[..., 2 * rows + k * i, :][..., 2 * columns + k * j] for k in range(3)]
        a, b, c = (cost(landscape.family, *values, i * spacing, j * spacing) for values in at)
        sources = index[np.ix_(rows, columns)].ravel()
        edges.append((sources, sources + i * POINTS + j, (a + 4 * b + c).ravel() / 6))
    first, last = (index[tuple(np.rint((end + HALF_WIDTH) / spacing).astype(int))] for end in landscape.ends)
    nodes = shortest(*map(np.concatenate, zip(*edges, strict=True)), first, last)
    polygon = np.stack([x[::2, ::2].ravel()[nodes], y[::2, ::2].ravel()[nodes]], -1)
    polygon[[0, -1]] = landscape.ends
    return polygon


def evenly(polygon, count):
    length = np.concatenate([[0], np.linalg.norm(np.diff(polygon, axis=0), axis=1).cumsum()])
    return np.stack([np.interp(np.linspace(0, length[-1], count), length, part) for part in polygon.T], -1)


def improved(landscape, polygon):
    """One damped Newton step on the sideways moves of the corners, by finite differences."""
    across = np.gradient(polygon, axis=0)[:, ::-1] * [1, -1]
    across[[0, -1]] = 0
    h = 1e-5 / np.linalg.norm(across[1])
    nodes = polygon[:, None] + np.array([0, -h, h])[:, None] * across[:, None]
    table = segments(landscape, *np.broadcast_arrays(nodes[:-1, :, None], nodes[1:, None]), 3)
    still, left, right = (table[:-1, 0] + table[1:, :, 0]).T
    mixed = (table[:, 1, 1] + table[:, 2, 2] - table[:, 1, 2] - table[:, 2, 1])[1:-1] / 4
    diagonal = left + right - 2 * still
    for damping in np.median(np.abs(diagonal)) * 10.0 ** np.arange(-5, 2):
        bands = [np.r_[0, mixed], np.abs(diagonal) + damping, np.r_[mixed, 0]]
        moves = np.pad(h * solve_banded((1, 1), bands, (left - right) / 2), 1).clip(-0.5, 0.5)
        trial = polygon + moves[:, None] * across
        if segments(landscape, trial[:-1], trial[1:], 3).sum() < table[:, 0, 0].sum():
            return trial
    return polygon


def judge(landscape):
    """An upper bound on the action, and the polygon that has it."""
    polygon = grid_polygon(landscape)
    for count in (80, 80, 80, 200, 200, 600, 600):
        polygon = evenly(polygon, count)
        for _ in range(8):
            polygon = improved(landscape, polygon)
    polygon = CubicSpline(np.arange(count), polygon)(np.linspace(0, count - 1, 10 * count))
    return segments(landscape, polygon[:-1], polygon[1:], 2).sum(), polygon
