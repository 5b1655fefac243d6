"""The two loops of a map that cannot be vectorised, compiled. Importing this imports numba.

Both work in three variables; a plane has one node along the third.
"""

from __future__ import annotations

import math

import numpy as np

from torchmam._numerics.compiled import compiled

_Axis = tuple[float, float]  # the one-sided slope is `first * rise + second`, less the ellipsoid's centre


@compiled
def _root(a: float, b: float, c: float) -> float:
    """The greater root of `a u^2 + 2 b u + c`, or NaN."""
    return (math.sqrt(b * b - a * c) - b) / a if b * b >= a * c else math.nan


@compiled
def _face(x: _Axis, y: _Axis, xx: float, yy: float, xy: float, radius: float) -> float:
    """The rise of the best arrival between two axes. `xx`, `yy` and `xy` are of the ellipsoid's metric."""
    if x[0] > 0 and y[0] > 0:
        a0, a1 = yy * x[0] - xy * y[0], xx * y[0] - xy * x[0]
        b0, b1 = yy * x[1] - xy * y[1], xx * y[1] - xy * x[1]
        area = xx * yy - xy * xy
        rise = _root(a0 * x[0] + a1 * y[0], b0 * x[0] + b1 * y[0], b0 * x[1] + b1 * y[1] - radius * area)
        if a0 * rise + b0 >= 0 and a1 * rise + b1 >= 0:  # the velocity is from within the face
            return rise
    first = (math.sqrt(radius * xx) - x[1]) / x[0] if x[0] > 0 else math.inf
    second = (math.sqrt(radius * yy) - y[1]) / y[0] if y[0] > 0 else math.inf
    return min(first, second)


@compiled
def _orthant(x: _Axis, y: _Axis, z: _Axis, ellipsoid: tuple[float, ...]) -> float:
    """The same among three axes."""
    xx, yy, zz, xy, xz, yz, radius = ellipsoid
    if z[0] == 0:
        return _face(x, y, xx, yy, xy, radius)
    if x[0] > 0 and y[0] > 0:
        cxx, cyy, czz = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        cxy, cxz, cyz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        a0, b0 = cxx * x[0] + cxy * y[0] + cxz * z[0], cxx * x[1] + cxy * y[1] + cxz * z[1]
        a1, b1 = cxy * x[0] + cyy * y[0] + cyz * z[0], cxy * x[1] + cyy * y[1] + cyz * z[1]
        a2, b2 = cxz * x[0] + cyz * y[0] + czz * z[0], cxz * x[1] + cyz * y[1] + czz * z[1]
        rise = _root(
            a0 * x[0] + a1 * y[0] + a2 * z[0],
            b0 * x[0] + b1 * y[0] + b2 * z[0],
            b0 * x[1] + b1 * y[1] + b2 * z[1] - radius * (xx * cxx + xy * cxy + xz * cxz),
        )
        if a0 * rise + b0 >= 0 and a1 * rise + b1 >= 0 and a2 * rise + b2 >= 0:
            return rise
    return min(
        _face(x, y, xx, yy, xy, radius), _face(x, z, xx, zz, xz, radius), _face(y, z, yy, zz, yz, radius)
    )


@compiled
def _slope(
    base: float, near: float, far: float, stencil: tuple[float, ...], limit: float, damping: float
) -> _Axis:
    """At a node whose value is `base + rise`, from the two nodes behind it."""
    if near == math.inf:
        return 0.0, 0.0
    inverse, before, share = stencil
    slope = (base - near) * inverse
    if far == math.inf:
        return inverse, slope
    bend = slope - (near - far) * before
    share *= 1 - damping * (bend > 0)
    if bend > limit:
        return inverse, slope + share * limit
    return inverse * (1 + share), slope + share * bend


@compiled
def sweep(
    value: np.ndarray,  # (N,), changed in place; infinite where nothing has arrived
    momentum: np.ndarray,  # (N, 3), filled with the slopes on the side from which the best path arrives
    free: np.ndarray,  # (N,), false at seeds and outside the model's domain
    damping: np.ndarray,  # (N,), the share of a convex second-order term that is left out
    limits: np.ndarray,  # (N, 3), the most by which the slope along each axis may rise across a node
    defects: np.ndarray,  # (N, 3, 2), by axis and direction: what to add to each one-sided slope
    ellipsoids: np.ndarray,  # (N, 10): the centre, the metric's diagonal, its xy, xz and yz, and radius^2
    shape: np.ndarray,  # (3,)
    stencils: np.ndarray,  # (3, 2, n, 3): by axis, direction and node, 1/h, 1/h_before and h/(h + h_before)
    orthants: int,
    tolerance: float,
    most: int,
) -> tuple[np.ndarray, int]:
    """Gauss-Seidel sweeps for `H(x, grad V) = 0`, with upwind differences.

    Returns how far each node moved in the last quarter of the sweeps, or zeros if they settled, and
    the number of updates.

    Each sweep renews only the arrivals from its own orthant. The usual update from all sides would act as
    Jacobi's iteration against the flow, which amplifies the errors of a second-order stencil.
    """
    count = len(value)
    arrivals = np.empty((count, orthants))
    for node in range(count):
        for orthant in range(orthants):
            arrivals[node, orthant] = value[node]
    moved, updates = np.zeros(count), 0
    changed, best, last = np.zeros(count, np.int32), np.zeros(count, np.int32) - 1, 0

    def slope(node: int, axis: int, back: int, index: int, passed: int, step: int, base: float) -> _Axis:
        near = value[node - step] if passed > 0 else math.inf
        far = value[node - 2 * step] if passed > 1 else math.inf
        stencil = (
            stencils[axis, back, index, 0],
            stencils[axis, back, index, 1],
            stencils[axis, back, index, 2],
        )
        gain, level = _slope(
            base, near, far, stencil, limits[node - min(passed, 1) * step, axis], damping[node]
        )
        return gain, level + defects[node, axis, back] - (1 - 2 * back) * ellipsoids[node, axis]

    for turn in range(1, most + 1):
        orthant = turn % orthants
        code = orthant ^ (orthant >> 1)  # Gray's code reverses one axis at a time
        bx, by, bz = code & 1, code >> 1 & 1, code >> 2
        sx, sy, sz = 1 - 2 * bx, 1 - 2 * by, 1 - 2 * bz
        dx, dy = sx * shape[1] * shape[2], sy * shape[2]
        for ii in range(shape[0]):
            i = shape[0] - 1 - ii if bx else ii
            for jj in range(shape[1]):
                j = shape[1] - 1 - jj if by else jj
                for kk in range(shape[2]):
                    k = shape[2] - 1 - kk if bz else kk
                    node = (i * shape[1] + j) * shape[2] + k
                    news = max(
                        changed[node], changed[node - min(ii, 1) * dx], changed[node - min(ii, 2) * dx]
                    )
                    news = max(news, changed[node - min(jj, 1) * dy], changed[node - min(jj, 2) * dy])
                    news = max(news, changed[node - min(kk, 1) * sz], changed[node - min(kk, 2) * sz])
                    if news < turn - orthants or not free[node]:
                        continue
                    updates += 1
                    base = value[node] if value[node] < math.inf else 0.0
                    ellipsoid = (
                        ellipsoids[node, 3],
                        ellipsoids[node, 4],
                        ellipsoids[node, 5],
                        sx * sy * ellipsoids[node, 6],
                        sx * sz * ellipsoids[node, 7],
                        sy * sz * ellipsoids[node, 8],
                        ellipsoids[node, 9],
                    )
                    for _ in range(3):
                        x = slope(node, 0, bx, i, ii, dx, base)
                        y = slope(node, 1, by, j, jj, dy, base)
                        z = slope(node, 2, bz, k, kk, sz, base)
                        rise = _orthant(x, y, z, ellipsoid)
                        base += rise
                        if not rise < -tolerance * base:
                            break
                    own = lowest = max(base, 0.0)
                    # When the best arrival rises, the others are stale, and must not hold the node down.
                    lift = max(own - arrivals[node, orthant], 0.0) if best[node] == orthant else 0.0
                    best[node] = orthant
                    for side in range(orthants):
                        arrivals[node, side] = own if side == orthant else arrivals[node, side] + lift
                        if arrivals[node, side] < lowest:
                            lowest, best[node] = arrivals[node, side], side if turn >= orthants else -1
                    if own <= lowest * (1 + tolerance):
                        momentum[node, 0] = ellipsoids[node, 0] + sx * (x[0] * rise + x[1]) * (x[0] > 0)
                        momentum[node, 1] = ellipsoids[node, 1] + sy * (y[0] * rise + y[1]) * (y[0] > 0)
                        momentum[node, 2] = ellipsoids[node, 2] + sz * (z[0] * rise + z[1]) * (z[0] > 0)
                    if abs(lowest - value[node]) > tolerance * min(lowest, value[node]):
                        value[node], changed[node], last = lowest, turn, turn
        if turn - last >= orthants:
            break
        if turn == most - most // 4:
            for node in range(count):
                moved[node] = value[node]
    for node in range(count):
        moved[node] = value[node] - moved[node] if last > most - orthants and value[node] < math.inf else 0.0
    return moved, updates


@compiled
def follow(
    field: np.ndarray,  # (nx, ny, nz, 3), in cells per unit time
    labels: np.ndarray,  # (nx, ny, nz): a curve ends in a cell whose corners have one label other than 0
    starts: np.ndarray,  # (P, 3), in cells
    trails: np.ndarray,  # (P, K, 3), filled with a point for each cell of length, as far as they fit
    most: int,
    spread: bool,  # whether each start is a node that takes the label found, which shortens later curves
) -> np.ndarray:
    """Integral curves of a multilinear field. Returns each one's label: -1 if it left, -2 if it went on."""
    found = np.full(len(starts), -2, np.int32)
    nx, ny, nz = labels.shape
    here, probe, velocity = np.empty(3), np.empty(3), np.empty(3)

    def look() -> tuple[int, float]:
        """Sets the velocity at the probe. Returns the cell's label, and a bound on the field's Jacobian."""
        x, y, z = min(max(probe[0], 0), nx - 1), min(max(probe[1], 0), ny - 1), min(max(probe[2], 0), nz - 1)
        i, j, k = max(min(int(x), nx - 2), 0), max(min(int(y), ny - 2), 0), max(min(int(z), nz - 2), 0)
        label, stiffness = labels[i, j, k], 0.0
        velocity[0] = velocity[1] = velocity[2] = 0.0
        for corner in range(8 if nz > 1 else 4):
            a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
            weight = (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
            label = label if labels[a, b, c] == label else 0
            for axis in range(3):
                velocity[axis] += weight * field[a, b, c, axis]
                stiffness = max(stiffness, abs(field[a, b, c, axis] - field[i, j, k, axis]))
        return label, stiffness

    for curve in range(len(starts)):
        for axis in range(3):
            here[axis] = starts[curve, axis]
        length, kept = 0.0, 0
        for _ in range(most):
            for axis in range(3):
                probe[axis] = here[axis]
            if kept < trails.shape[1] and length >= kept:
                for axis in range(3):
                    trails[curve, kept, axis] = here[axis]
                kept += 1
            label, stiffness = look()
            speed = math.sqrt(velocity[0] ** 2 + velocity[1] ** 2 + velocity[2] ** 2)
            inside = -0.5 < here[0] < nx - 0.5 and -0.5 < here[1] < ny - 0.5 and -0.5 < here[2] < nz - 0.5
            if label != 0 or not inside or not speed > 1e-12 * stiffness:
                found[curve] = label if label != 0 else -2 if inside and speed == speed else -1
                break
            step = 0.5 / max(speed, stiffness)
            for axis in range(3):
                probe[axis] += 0.5 * step * velocity[axis]
            look()
            for axis in range(3):
                here[axis] += step * velocity[axis]
            length += step * speed
        if spread:
            labels[int(starts[curve, 0]), int(starts[curve, 1]), int(starts[curve, 2])] = found[curve]
    return found
