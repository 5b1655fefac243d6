"""What `quasipotential` returns in two or three variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.results import Rows, grid_rows
from torchmam._analysis.landscapes.attractors import in_cells
from torchmam._analysis.landscapes.curves import MeshField
from torchmam._analysis.landscapes.entropy import Entropy
from torchmam._analysis.landscapes.space import Axes
from torchmam._checks import as_tensor
from torchmam._display import brief, some
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import ConvergenceError, InputError


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuasipotentialMap:
    """The landscape of two or three variables. A field has the grid's shape, and a vector one more axis.

    Attributes:
        axes, variables: the points along each axis, and the names of its variable.
        value: zero at its lowest, or at `start`. It is infinite outside the model's domain.
        error, error_estimate: the absolute error at each point, and the largest.
        momentum: the gradient of `value`.
        gradient_part, circulating_part: they add up to the drift. The second is at right angles to the
            momentum, and vanishes in detailed balance.
        basin: the index of the attractor that each point flows to, or -1.
        attractors: the stable states and cycles, by name, in all the model's variables.
        levels, barriers: the value at each attractor, and `(K, K)`, the least action from row to column.
        saddles: `(S, n)`, the other fixed points.
        start: the name of the attractor that the map is from, or `None` if it is global.
        converged, warnings: whether the tolerance was met, and why not.
    """

    axes: tuple[Tensor, ...]
    variables: tuple[str, ...]
    value: Tensor
    error: Tensor
    error_estimate: float
    momentum: Tensor
    gradient_part: Tensor
    circulating_part: Tensor
    basin: Tensor
    attractors: Mapping[str, Tensor | LimitCycle]
    levels: Tensor
    barriers: Tensor
    saddles: Tensor
    start: str | None = None
    converged: bool = True
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    _wells: tuple[Mapping[str, Any], ...] = ()  # the map from each attractor, on its own mesh
    _frame: Mapping[str, Tensor] = field(default_factory=dict)  # how the axes lie among the model's variables

    def at(self, points: Any) -> Tensor:
        """The value at `points (..., d)`, or at whole states, between the points of the grid too."""
        x = self._on_axes(points)
        with np.errstate(all="ignore"):
            values = self._heights(x.reshape(-1, x.shape[-1])).min(0)
        return self.value.new_tensor(values.reshape(x.shape[:-1]))

    def path(self, point: Any, start: str | None = None) -> Tensor:
        """The best path to `point`, as `(M + 1, n)` states. It suits `minimize_action` as `initial`.

        It is from the attractor `start`; by default, from the one that sets the value there.
        """
        x, names, start = self._on_axes(point), list(self.attractors), start or self.start
        if x.ndim != 1:
            raise InputError(f"a path leads to one point, but this has shape {x.shape}")
        if start is not None and start not in names:
            raise InputError(f"no attractor is called {start!r}; they are {some(names)}")
        with np.errstate(all="ignore"):
            heights = self._heights(x[None])[:, 0]
            well = self._wells[int(heights.argmin()) if start is None else names.index(start)]
            axes, velocity = _axes(well), well["velocity"].numpy().astype(float)
            trail = MeshField(axes, -velocity, [well["seeds"].numpy()]).descent(x, well["value"].numpy())
        if trail is None or not np.isfinite(heights.min()):
            raise ConvergenceError(
                f"the map shows no path to {brief(torch.from_numpy(x))}; try minimize_action"
            )
        source = well["points"].numpy()
        nearest = np.square(in_cells(axes, source) - in_cells(axes, trail[-1:])).sum(1).argmin()
        states = self._entropy.states(np.vstack([source[nearest], trail[::-1]]))
        return self.value.new_tensor(states).unique_consecutive(dim=0)

    @property
    def _columns(self) -> list[int]:
        """Of the axes among the model's variables."""
        return self._frame["kept"].tolist()

    def table(self) -> Rows:
        """One row for each point."""
        names = np.array([*self.attractors, ""])[self.basin.cpu().numpy()]
        return grid_rows(self.variables, self.axes, quasipotential=self.value, error=self.error, basin=names)

    def __repr__(self) -> str:
        levels = some(
            [f"{name}={level:.5g}" for name, level in zip(self.attractors, self.levels.tolist(), strict=True)]
        )
        return (
            f"QuasipotentialMap({' x '.join(map(str, self.value.shape))} in {', '.join(self.variables)}; "
            f"{levels}; error_estimate={self.error_estimate:.1e}, converged={self.converged})"
        )

    @property
    def _entropy(self) -> Entropy:
        return Entropy(self._frame["volumes"].numpy(), self._frame["corners"].numpy())

    def _on_axes(self, points: Any) -> np.ndarray:
        x, kept = as_tensor(points, "points").detach().cpu().numpy(), self._columns
        if x.shape[-1:] not in ((len(kept),), self.saddles.shape[-1:]):
            raise InputError(
                f"a point has the values of {', '.join(self.variables)}, but this has shape {x.shape}"
            )
        x = x if x.shape[-1] == len(kept) else x[..., kept]
        for index, name in enumerate(self.variables):
            ends = np.array([_axes(well)[index][[0, -1]] for well in self._wells])
            low = min(ends[:, 0].max(), self.axes[index].min().item())
            high = max(ends[:, 1].min(), self.axes[index].max().item())
            if x.size and not low <= x[..., index].min() <= x[..., index].max() <= high:
                raise InputError(f"the map covers {name} only from {low:.6g} to {high:.6g}")
        return x

    def _heights(self, x: np.ndarray) -> np.ndarray:
        """`(K, P)`: the value that each attractor's well gives."""
        wells = [
            self._entropy.at_points(_axes(well), well["value"].numpy(), x).clip(0) for well in self._wells
        ]
        return np.nan_to_num(np.stack(wells) + self.levels.cpu().numpy()[:, None], nan=np.inf, posinf=np.inf)


def _axes(well: Mapping[str, Any]) -> Axes:
    return tuple(axis.numpy() for axis in well["axes"])
