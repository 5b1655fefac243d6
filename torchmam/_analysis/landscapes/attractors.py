"""Attractors as a map needs them: points, and the quasipotential close to them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.spatial
import torch

from torchmam._analysis.landscapes.space import Axes, PhaseSpace, nodes
from torchmam._numerics.lyapunov import PeriodicSteps

_SEED_CELLS = (0, 1.6, 1.6, 1.8)  # the radius, by the number of variables: more than a cell's diagonal
_CYCLE_POINTS = 4000
_PROBE = 1e-3  # of the distance at which the drift bends, where H is compared with its quadratic part


@dataclass(frozen=True)
class Attractor:
    """A fixed point or a cycle. Beside `points[k]`, `V = d . forms[k] . d / 2 + cubic(d)`."""

    points: np.ndarray  # (K, d)
    forms: np.ndarray  # (K, d, d)
    cubic: np.ndarray | None = None  # (d, d, d)

    def seeds(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices of the nodes beside it, and their values."""
        shape, places = [len(axis) for axis in axes], in_cells(axes, self.points)
        radius = _SEED_CELLS[len(axes)]
        reach = int(radius + 0.5)
        offsets = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(axes))))
        index = np.unique(places.round().astype(int), axis=0)[:, None] + offsets
        index = np.unique(index.reshape(-1, len(axes)), axis=0)
        index = index[((index >= 0) & (index < shape)).all(1)]
        distance, nearest = scipy.spatial.KDTree(places).query(index)
        index, nearest = index[distance <= radius], nearest[distance <= radius]
        d = np.stack([axis[column] for axis, column in zip(axes, index.T, strict=True)], -1)
        d = d - self.points[nearest]
        value = 0.5 * np.einsum("ni,nij,nj->n", d, self.forms[nearest], d)
        if self.cubic is not None:  # on a coarse mesh the series may not hold, and must stay positive
            value += np.einsum("ijk,ni,nj,nk->n", self.cubic, d, d, d).clip(-0.5 * value, value)
        return np.ravel_multi_index(tuple(index.T), shape), value

    def surroundings(self, axes: Axes) -> np.ndarray:
        """`(*shape,)`: the seeds, and for a point all nodes that are no higher. A narrow well has many."""
        near, (seeds, heights) = np.zeros([len(axis) for axis in axes], bool), self.seeds(axes)
        near.flat[seeds] = True
        if len(self.points) == 1:
            d = nodes(axes) - self.points[0]
            near |= 0.5 * ((d @ self.forms[0]) * d).sum(-1) <= heights.max(initial=0.0)
        return near


def in_cells(axes: Axes, points: np.ndarray) -> np.ndarray:
    """`points (P, d)` as fractional indices."""
    columns = zip(axes, points.T, strict=True)
    return np.stack([np.interp(column, axis, np.arange(len(axis))) for axis, column in columns], -1)


def fixed_point(space: PhaseSpace, point: np.ndarray, length: np.ndarray) -> Attractor:
    """The form is the inverse of the stationary covariance. `length (d,)` is a scale of the drift."""
    (noise,), (jacobian,) = space.linearised(point[None])
    form = np.linalg.inv(space.covariance(point))
    # The cubic term P solves `grad P . (J + D Z) d = -H(x + d, Z d)`, whose right side is cubic in d.
    size = len(point)
    rays = np.random.default_rng(0).normal(size=(4 * size**3, size))
    unit = 1 / np.sqrt(np.diag(form))
    unit *= _PROBE * (length / unit).min()
    ahead, behind = (space.velocity(point + d, d @ form)[0] for d in (rays * unit, -rays * unit))
    moving = (rays * unit) @ (jacobian + noise @ form).T / unit
    terms = np.einsum("ni,nj,nk->nijk", moving, rays, rays)
    terms = terms + terms.transpose(0, 2, 1, 3) + terms.transpose(0, 2, 3, 1)
    cubic = np.linalg.lstsq(terms.reshape(len(rays), -1), np.nan_to_num(behind - ahead) / 2, rcond=1e-12)[0]
    cubic = cubic.reshape(size, size, size) / np.einsum("i,j,k->ijk", unit, unit, unit)
    return Attractor(point[None], form[None], cubic)


def cycle(space: PhaseSpace, path: np.ndarray, period: float) -> Attractor:
    """From a closed polygon that is uniform in time, by the periodic Lyapunov equation across the flow."""
    times = np.linspace(0, period, len(path))
    spline = scipy.interpolate.CubicHermiteSpline(times, path, space.drift(path))
    unit = np.ptp(path, axis=0).clip(1e-3 * np.ptp(path, axis=0).max())
    # Points are shared between time and length, so that neither slow nor fast stretches are left bare.
    length = np.concatenate([[0], np.linalg.norm(np.diff(path / unit, axis=0), axis=1).cumsum()])
    times = np.interp(np.linspace(0, 2, _CYCLE_POINTS + 1), times / period + length / length[-1], times)
    points = spline(times[:-1])
    noise, jacobian = space.linearised(spline(0.5 * (times[1:] + times[:-1])))
    along = space.drift(points) / unit
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    parts = noise / np.outer(unit, unit), jacobian * unit / unit[:, None], np.diff(times), along, along
    turn = PeriodicSteps(*map(torch.from_numpy, parts))
    forms, _ = turn.precision(turn.covariance())
    return Attractor(points, forms.numpy() / np.outer(unit, unit))
