"""The surface `H(x, p) = 0` at each node of a mesh, as an ellipsoid.

For a diffusion it is one. For any other H the ellipsoid touches the surface at the node's own momentum,
so renewing it is Newton's method. Its curvature is that of H at its least, where jumps curve least: it
then lies outside the surface, and makes no direction cheaper than it is.
"""

from __future__ import annotations

import numpy as np

from torchmam._analysis.landscapes.space import PhaseSpace
from torchmam._solvers.momentum import line_search

_RIDGE = 1e-12  # keeps a covariance invertible on a line where some noise vanishes
_MOST_STEPS = 60
_CENTRED = 1e-3  # of the depth of H, that a further Newton step would gain
_ON_SURFACE = 1e-2  # of the way from the centre; a tangent is valid anywhere, and off by the square of this
_STRIDE = 1.5  # the most that a momentum grows in one step, which must not pass a pole
_PASS = 20_000  # points of one line search, which tries many steps at each
_SLIGHT = 1e-3
_FLATTER = 0.5  # the share of the least curvature that is kept, as jumps may curve less off their centre


class Ellipsoids:
    """At the points `x (N, d)`. A table has the rows that the sweeps read, NaN where the model fails."""

    def __init__(self, space: PhaseSpace, x: np.ndarray) -> None:
        self._space, self._x, self._may_have_poles = space, x, not hasattr(space.model, "_kinetics")
        self.drift, self._noise = space.drift(x), space.curvature(x, np.zeros_like(x))
        finite = np.isfinite(self.drift).all(1) & np.isfinite(self._noise).all((1, 2))
        self.exact = space.is_diffusion(x[finite][:: 1 + len(x) // 997])
        self._metric = inverse(self._noise)
        self._centre = -_times(self._metric, self.drift)
        if not self.exact:
            self._find_centres(np.flatnonzero(finite & np.isfinite(self._centre).all(1)))

    def first(self) -> np.ndarray:
        """With the true centres, and through `p = 0`."""
        return _table(self._centre, self._metric, _dot(self._centre, _times(self._noise, self._centre)))

    def touching(self, p: np.ndarray) -> np.ndarray:
        """Tangent to the surface where the ray from its centre through `p (N, d)` meets it."""
        p, energy, velocity = self._projected(p)
        metric = self._metric / _FLATTER
        back = _times(metric, velocity)
        centre = p - back
        # No smaller than it takes to hold p = 0, so that no path has a negative cost.
        radius = np.maximum(
            _dot(back, velocity) - 2 * energy, _FLATTER * _dot(centre, _times(self._noise, centre))
        )
        table = _table(centre, metric, radius)
        return np.where(np.isfinite(table).all(1, keepdims=True), table, self.first())

    def are_slight(self, p: np.ndarray) -> np.ndarray:
        """Whether each of `p (N, d)` is next to nothing beside its ellipsoid."""
        return _dot(p, _times(self._noise, p)) < _SLIGHT**2 * _dot(
            self._centre, _times(self._noise, self._centre)
        )

    def _find_centres(self, active: np.ndarray) -> None:
        """Newton's method for the least H, in steps that are halved until H falls and is convex on them."""
        space, x = self._space, self._x
        p, energy, velocity = np.zeros_like(x), np.zeros(len(x)), self.drift.copy()
        for _ in range(_MOST_STEPS):
            step = -_times(inverse(self._noise[active]), velocity[active])
            gain = -_dot(step, velocity[active])
            going = gain > _CENTRED * abs(energy[active])
            active, step, trying = active[going], step[going], np.arange(going.sum())
            if not len(active):
                break
            if self._may_have_poles:
                step = self._short_of_poles(active, p[active], step, energy[active], velocity[active])
            for _ in range(_MOST_STEPS):
                rows = active[trying]
                lower, slope = space.velocity(x[rows], p[rows] + step[trying])
                fall = lower - energy[rows]
                good = (fall <= 0) & (fall >= 1.001 * _dot(step[trying], velocity[rows]))
                p[rows[good]] += step[trying[good]]
                energy[rows[good]], velocity[rows[good]], trying = lower[good], slope[good], trying[~good]
                if not len(trying):
                    break
                step[trying] *= 0.5
            active = np.delete(active, trying)
            self._noise[active] = space.curvature(x[active], p[active]) if len(active) else 0
        self._centre, self._metric, self._depth = p, inverse(self._noise), -energy

    def _short_of_poles(self, rows: np.ndarray, *start: np.ndarray) -> np.ndarray:
        """The part of a step on which H is convex. `start` is the momentum, the step, H and its gradient."""
        parts = []
        for some in np.array_split(np.arange(len(rows)), 1 + len(rows) // _PASS):
            x, *rest = (self._space.tensor(part[some])[None] for part in (self._x[rows], *start))
            parts.append(line_search(self._space.chart, x, *rest)[0][0].cpu().numpy())
        return np.concatenate(parts) - start[0]

    def _projected(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's method on `log(H + depth)`, which suits exponentials, within a bracket for poles."""
        ray, count = np.nan_to_num(p - self._centre), len(p)
        share, low, high = np.ones(count), np.zeros(count), np.full(count, np.inf)
        p, energy, velocity = np.zeros_like(p), np.zeros(count), self.drift.copy()
        active = np.flatnonzero((self._depth > 0) & ray.any(1))
        if self._may_have_poles and len(active):
            here = (self._centre[active], ray[active], -self._depth[active], np.zeros_like(ray[active]))
            share[active] = (
                _dot(self._short_of_poles(active, *here), here[1]) / _dot(here[1], here[1])
            ).clip(1e-3)
        for _ in range(_MOST_STEPS):
            now, depth = share[active], self._depth[active]
            trial = self._centre[active] + now[:, None] * ray[active]
            height, slope = self._space.velocity(self._x[active], trial)
            rise, outward = height + depth, _dot(slope, ray[active])
            valid = np.isfinite(rise + outward) & (now * outward >= rise) & (rise > -_CENTRED * depth)
            inside = (valid | (abs(rise) < _CENTRED * depth)) & (height < 0)
            low[active[inside]], high[active[~inside]] = now[inside], now[~inside]
            step = -np.log(rise / depth) * rise / outward
            done = valid & (abs(step) < _ON_SURFACE * now) & (abs(height) < _ON_SURFACE * 10 * depth)
            rows = active[done]
            p[rows], energy[rows], velocity[rows] = trial[done], height[done], slope[done]
            middle = np.minimum(0.5 * (low[active] + high[active]), _STRIDE * now)
            bracketed = valid & (now + step > low[active]) & (now + step < high[active])
            share[active] = np.where(bracketed, np.minimum(now + step, _STRIDE * now), middle)
            if not len(active := active[~done]):
                break
        return p, energy, velocity


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of covariances `(N, d, d)`, by cofactors, which is faster than LAPACK and never raises."""
    size = matrices.shape[-1]
    a = matrices * (1 + _RIDGE * np.eye(size))
    if size == 1:
        return 1 / a
    if size == 2:
        cofactors = a[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(a[:, [1, 2, 0]], a[:, [2, 0, 1]])
    return cofactors / _dot(cofactors[:, 0], a[:, 0])[:, None, None]


def _table(centre: np.ndarray, metric: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """For `(p - centre) . metric^-1 . (p - centre) = radius`."""
    size, table = centre.shape[1], np.zeros((len(centre), 10))
    table[:, :size], table[:, 9] = centre, radius
    for column, (i, j) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)), 3):
        table[:, column] = metric[:, i, j] if j < size else i == j
    return table


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)
