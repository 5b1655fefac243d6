"""The two or three variables that are left of a model after its conservation laws."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from torchmam._analysis.state_search import variable_count
from torchmam._analysis.states import as_guesses
from torchmam._checks import as_tensor
from torchmam._display import some
from torchmam._dynamics.chart import Chart, reduced_chart
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.derivatives import linearise, momentum_curvature, stationary_covariance
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._limits import MAP
from torchmam.models._base import Model

Axes = tuple[np.ndarray, ...]

_MOST_POINTS = 5_000_000  # of a grid; each takes about a kilobyte while it is solved
_SINGULAR = 1e-10  # the least eigenvalue of a correlation matrix that is not rounding error


class PhaseSpace:
    """A model in some of its own variables, which fix the others. Points are NumPy arrays `(..., d)`.

    The variables are the first that are independent, unless they are named. `anchor` sets the totals.
    """

    def __init__(self, model: Model, anchor: Tensor, variables: Any = None) -> None:
        self.whole = whole = System([model], anchor)
        names = variable_names(model, len(anchor))
        self.model, self.anchor, self.positive = model, anchor, model._positive
        self.kept = _kept(whole.laws, names, [variables] if isinstance(variables, str) else variables)
        self.names, self.size = tuple(names[index] for index in self.kept), len(self.kept)
        as_given = self.kept == list(range(len(anchor)))
        self.chart = Chart(whole) if as_given else reduced_chart(whole, anchor[None], self.kept)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), device=self.anchor.device)

    def coordinates(self, states: Tensor) -> np.ndarray:
        return states.detach()[..., self.kept].cpu().numpy()

    def states(self, x: np.ndarray) -> Tensor:
        """All the model's variables."""
        return self.chart.state(self.tensor(x)[None])[0]

    def holds(self, x: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether no concentration is negative, nor a dependent one within `margin (..., d)` of it."""
        if not self.positive or self.chart.basis is None:
            return np.asarray((x >= 0).all(-1) | (not self.positive))
        basis, states = self.chart.basis.cpu().numpy().copy(), self.states(x).cpu().numpy()
        basis[:, self.kept] = 0
        rounding = 1e-12 * self.anchor.abs().max().item()
        return (states >= np.broadcast_to(margin, x.shape) @ np.maximum(-basis, 0) - rounding).all(-1)

    @functools.cached_property
    def limits(self) -> np.ndarray:
        """`(2, d)`: the least and the most that each variable can be."""
        limits = np.array([[0.0 if self.positive else -np.inf], [np.inf]]).repeat(self.size, 1)
        if self.positive and self.chart.basis is not None and self.chart.origin is not None:
            from scipy.optimize import linprog

            rows, totals = -self.chart.basis.mT.cpu().numpy(), self.chart.origin[0].cpu().numpy()
            for side, sign in enumerate((1, -1)):
                for axis, unit in enumerate(np.eye(self.size)):
                    found = linprog(sign * unit, rows, totals)
                    limits[side, axis] = sign * found.fun if found.success else limits[side, axis]
        return limits

    def velocity(self, x: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`H` and `dH/dp`."""
        energy, velocity = self.chart.velocity(self.tensor(x)[None], self.tensor(p)[None])
        return energy[0].cpu().numpy(), velocity[0].cpu().numpy()

    def drift(self, x: np.ndarray) -> np.ndarray:
        return self.velocity(x, np.zeros_like(x))[1]

    def curvature(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """`d2H/dp2`, which at `p = 0` is the covariance of the noise."""
        return momentum_curvature(self.chart, self.tensor(x)[None], self.tensor(p)[None])[0].cpu().numpy()

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the noise and the Jacobian of the drift."""
        noise, jacobian = linearise(self.chart, self.tensor(x)[None])
        return noise[0].cpu().numpy(), jacobian[0].cpu().numpy()

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """Of the fluctuations around a stable state, at unit noise."""
        return stationary_covariance(self.chart, self.tensor(x)[None])[0].cpu().numpy()

    def is_diffusion(self, x: np.ndarray) -> bool:
        """Whether H is quadratic in the momentum at the points `(K, d)`."""
        noise, drift = self.curvature(x, np.zeros_like(x)), self.drift(x)
        # A momentum that changes the velocity by about its own size, and one for where the drift vanishes.
        variances = np.diagonal(noise, axis1=-2, axis2=-1)
        p = (abs(drift) / np.where(variances > 0, variances, 1) + 1) * np.linspace(0.4, 0.7, self.size)
        return np.allclose(self.curvature(x, p), noise, 1e-9, 0.0, equal_nan=True)

    def require_noise(self, x: np.ndarray, purpose: str) -> None:
        """Refuse noise that is degenerate at any of the points `(K, d)`."""
        noise = self.curvature(x, np.zeros_like(x))
        root = np.sqrt(np.diagonal(noise, axis1=-2, axis2=-1).clip(1e-300))
        least = np.linalg.eigvalsh(noise / root[..., None] / root[..., None, :])[:, 0]
        if not (least > _SINGULAR).all():
            place = ", ".join(f"{value:.4g}" for value in x[least.argmin()])
            raise InputError(
                f"{purpose} needs noise in every direction, but it is degenerate at ({place}); "
                "quasipotential_at gives the action to chosen points for any noise"
            )


def may_vanish(field: np.ndarray, width: int) -> np.ndarray:
    """`(*shape,)`: where every component of `field (*shape, d)` changes sign within `width` nodes."""
    found = np.isfinite(field).all(-1)
    for part in np.moveaxis(field, -1, 0):
        low, high = (np.where(np.isfinite(part), part, fill) for fill in (np.inf, -np.inf))
        found &= (scipy.ndimage.minimum_filter(low, width) <= 0) & (
            scipy.ndimage.maximum_filter(high, width) >= 0
        )
    return found


def free_variables(model: Model, axes: int | None, guesses: Any) -> int:
    """How many are left after the conservation laws. A user's function may take any number."""
    laws, given = model._conserved(), as_guesses(model, guesses)[1]
    size = model._size or (None if given is None else given.shape[-1])
    if size is None and axes is not None and laws is None:
        return axes
    return (size or variable_count(model)) - (0 if laws is None else len(laws))


def require_few(model: Model, size: int, purpose: str) -> None:
    """Refuse a model whose states are not the points of a box in `size` variables, at most three."""
    if not 0 < size <= MAP:
        raise InputError(
            f"{purpose} needs one to three variables after conservation laws, but the model has {size}; "
            "quasipotential_at gives the landscape at chosen points, or over a plane of observables"
        )
    if model._timed:
        raise InputError(f"{purpose} needs a model that does not depend on time, and this one is forced")
    if model._wraps(torch.ones(model._size or size, dtype=torch.float64, device="cpu")) is not None:
        raise InputError(f"{purpose} cannot wrap angles; leave angles= out of the model to see some turns")


def count_axes(x: Any) -> int | None:
    """How many axes `x` has, if it is given. A column of points is one axis."""
    if x is None:
        return None
    if isinstance(x, Mapping | str) or not hasattr(x, "__len__") or getattr(x, "ndim", 1) == 0:
        return 1
    lengths = [
        len(item) if hasattr(item, "__len__") and getattr(item, "ndim", 1) > 0 else 0 for item in x[:4]
    ]
    return len(x) if max(lengths, default=0) > 1 and len(x) <= 4 else 1


def as_axes(grid: Any, size: int) -> Axes:
    """One list of points for each variable, in the order given."""
    if isinstance(grid, Tensor | np.ndarray) and grid.ndim == 2:
        grid = list(grid)
    lists = isinstance(grid, Sequence) and len(grid) > 0 and not isinstance(grid, str)
    axes = [as_tensor(axis, "the grid").detach().cpu().numpy() for axis in grid] if lists else []
    if size == 1 and (not axes or axes[0].ndim == 0):
        axes = [as_tensor(grid, "the grid").detach().cpu().numpy()]
    if len(axes) != size or any(axis.ndim != 1 for axis in axes):
        raise InputError(
            f"the grid must be one list of points for each of the model's {size} free variables, "
            f"such as ({', '.join(['xs', 'ys', 'zs'][:size])}), and no meshgrid"
        )
    if any(len(axis) == 0 for axis in axes):
        raise InputError("an axis of the grid is empty")
    if math.prod(map(len, axes)) > _MOST_POINTS:
        raise InputError(f"the grid has {math.prod(map(len, axes))} points, and may have {_MOST_POINTS}")
    return tuple(axes)


def even_axes(box: np.ndarray, points: int) -> Axes:
    return tuple(np.linspace(low, high, points) for low, high in box.T)


def window_of(space: PhaseSpace, grid: Axes) -> np.ndarray:
    """The box of a user's grid, which must meet the model's domain. The model is tried there."""
    window = np.array([[axis.min(), axis.max()] for axis in grid]).T
    if space.positive and window.min() < 0:
        raise InputError(f"the grid has a negative concentration, {window.min():g}")
    window = window.clip(*space.limits)
    inner = nodes(tuple(axis[1:-1] for axis in even_axes(window, 7))).reshape(-1, space.size)
    if not len(inner := inner[space.holds(inner)]):
        raise InputError("the grid lies outside what the conserved totals allow")
    middle = space.states(inner[[len(inner) // 2]])
    check_hamiltonian(space.whole, middle, middle)
    return window


def nodes(axes: Axes) -> np.ndarray:
    """`(*shape, d)`."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def variable_names(model: Model, size: int) -> tuple[str, ...]:
    if model._names is not None and len(model._names) == size:
        return tuple(model._names)
    return tuple("xyz"[:size]) if size <= MAP else tuple(f"x{i + 1}" for i in range(size))


def _kept(laws: Tensor | None, names: tuple[str, ...], variables: Any) -> list[int]:
    rows = np.zeros((0, len(names))) if laws is None else laws.cpu().numpy()

    def fixes_the_rest(kept: list[int]) -> bool:
        return not len(rows) or np.linalg.matrix_rank(np.delete(rows, kept, 1)) == len(rows)

    kept: list[int] = []
    if variables is None:
        for index in range(len(names)):
            kept += [index] if fixes_the_rest([*kept, index]) else []
        return kept
    kept = [variable_index(variable, names) for variable in variables]
    if len(set(kept)) != len(kept) or len(kept) != len(names) - len(rows) or not fixes_the_rest(kept):
        usual = ", ".join(names[index] for index in _kept(laws, names, None))
        raise InputError(f"variables must be independent and fix all the others, as {usual} do")
    return kept


def variable_index(variable: Any, names: Sequence[str]) -> int:
    if variable in names:
        return names.index(variable)
    if isinstance(variable, int | np.integer) and -len(names) <= variable < len(names):
        return int(variable) % len(names)
    raise InputError(f"no variable is called {variable!r}; they are {some(names)}, or their indices")
