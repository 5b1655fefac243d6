"""What the analyses return. "Up" is from the low state to the high one; a last axis of 2 is (up, down)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmam._analysis.laws.result import log_law, warn_unreliable
from torchmam._analysis.states import Attractor
from torchmam._checks import as_number
from torchmam._errors import InputError
from torchmam._problem.result import Result

Rows = list[dict[str, Any]]

UNFINISHED = ("failed", "unsolved")


@dataclass(frozen=True)
class Sample:
    """One solved point, as a callback sees it. A point that is solved again is reported again.

    Attributes:
        parameters: the values that vary.
        action: up and down; NaN where there is none.
        status: as in `Scan`.
        done, total: points finished, and how many there are if that is known.
    """

    parameters: Mapping[str, float]
    action: tuple[float, float]
    status: str
    done: int
    total: int | None


SampleCallback = Callable[[Sample], None]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Scan:
    """Both actions over a grid. A value that does not exist is NaN; the tuples are in row-major order.

    Attributes:
        parameters: the values along each axis.
        fixed: the model's other scalar parameters.
        action, error_estimate: `(*shape, 2)`. A solve that failed leaves NaN.
        states: low and high, `(*shape, 2, n)`. A lone state stands in the place of the phase that it
            continues, or first if that is unknown. Of a cycle it is the state at time 0.
        period: `(*shape, 2)`, of those that are cycles; `None` if none is.
        event, duration: the event that "up" leads to, as text, and the time allowed, if they were given.
        saddle, unstable_directions: each direction's nucleus `(*shape, 2, n)`, and its number of unstable
            directions `(*shape, 2)`, which is 0 where there is no saddle.
        status: "converged", "one state", "no state", "failed", "unsolved" if time ran out, or
            "many states", where the actions are those between the lowest and the highest.
        phase: the stable one: "low", "high", "both" if they are equal within the error, or "" if unknown.
        message: why a point has no actions.
        prefactor, power, prefactor_error: `(*shape, 2)`, as in `Rate`, or `None` unless rates were asked for.
        noise_range: `(*shape, 2, 2)`, the least and the greatest noise that meet the law's conditions.
        warnings: for each point, why it has no prefactor, or why the law may fail there.
    """

    parameters: Mapping[str, Tensor]
    fixed: Mapping[str, float]
    action: Tensor
    error_estimate: Tensor
    states: Tensor
    saddle: Tensor
    unstable_directions: Tensor
    status: tuple[str, ...]
    phase: tuple[str, ...]
    message: tuple[str, ...]
    seconds: float = 0.0
    prefactor: Tensor | None = None
    power: Tensor | None = None
    prefactor_error: Tensor | None = None
    noise_range: Tensor | None = None
    warnings: tuple[str, ...] = ()
    period: Tensor | None = None
    event: str = ""
    duration: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.action.shape[:-1])

    @property
    def up(self) -> Tensor:
        return self.action[..., 0]

    @property
    def down(self) -> Tensor:
        return self.action[..., 1]

    @property
    def converged(self) -> bool:
        """Whether no point failed or was left unsolved."""
        return set(self.status).isdisjoint(UNFINISHED)

    def log_rates(self, noise: float) -> Tensor:
        """`(*shape, 2)`: the logarithm of each rate. It warns if the law fails anywhere at this noise."""
        if self.prefactor is None or self.power is None or self.noise_range is None:
            raise InputError("this scan has no prefactors; run it with rates=True")
        noise, (least, most) = as_number(noise, "noise", above=0), self.noise_range.unbind(-1)
        if outside := int(((noise < least) | (noise > most)).sum()):
            warn_unreliable(f"a noise of {noise:.3g} is outside noise_range for {outside} of the rates")
        return log_law(self.action, self.prefactor, self.power, self.action.new_tensor(noise))

    def table(self) -> Rows:
        """One row for each point."""
        laws: dict[str, Any] = {}
        for name in ("prefactor", "power", "prefactor_error") * (self.prefactor is not None):
            laws[f"up_{name}"], laws[f"down_{name}"] = getattr(self, name).reshape(-1, 2).T
        periods = () if self.period is None else self.period.reshape(-1, 2).T
        points = itertools.product(*(values.tolist() for values in self.parameters.values()))
        action, error = self.action.reshape(-1, 2).T, self.error_estimate.reshape(-1, 2).T
        return _rows(
            *zip(self.parameters, zip(*points, strict=True), strict=True),
            *zip(("up", "down", "up_error", "down_error"), (*action, *error), strict=True),
            *zip(("low_period", "high_period"), periods, strict=False),
            **laws,
            phase=self.phase,
            status=self.status,
            message=self.message,
            **({"warnings": self.warnings} if laws else {}),
        )

    def __repr__(self) -> str:
        return f"Scan(parameters={list(self.parameters)}, shape={self.shape}, {counts_of(self.status)})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CriticalValue:
    """Where the two actions are equal.

    Attributes:
        value, error_estimate: of `parameter`; the error is absolute.
        below, above: the stable phase on each side.
        slope: the derivative of up minus down.
        states, up, down: the states and paths of the last sample, which is within the error of `value`.
        samples: `(K, 3)`: the parameter, up and down, in the order tried.
        noise, coexistence, coexistence_error: if a noise was given, the value at which the two rates are
            equal there, and its absolute error within the law. NaN if there is none.
        warning: why there is none, or why the law does not hold there.
        converged, message: if time ran out, false, and the range to go on with. `value` is then an estimate.
    """

    parameter: str
    value: float
    error_estimate: float
    below: str
    above: str
    slope: float
    states: Mapping[str, Attractor]
    up: Result
    down: Result
    samples: Tensor
    seconds: float = 0.0
    noise: float | None = None
    coexistence: float | None = None
    coexistence_error: float | None = None
    warning: str = ""
    converged: bool = True
    message: str = ""
    _slopes: tuple[float, ...] = ()  # of up and down, for the figure

    def table(self) -> Rows:
        """One row for each sample."""
        return _rows(*zip((self.parameter, "up", "down"), self.samples.T, strict=True))

    def __repr__(self) -> str:
        return (
            f"CriticalValue({self.parameter}={self.value:.8g}, error_estimate={self.error_estimate:.1e}, "
            f"below={self.below!r}, above={self.above!r}"
            + ", converged=False" * (not self.converged)
            + (")" if self.coexistence is None else f", coexistence={self.coexistence:.7g})")
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TransitionLine:
    """The critical value of `parameter` at each of the `values` of `along`. Tensors are `(K,)`.

    Attributes:
        critical, error_estimate: NaN where there is no crossing, or the search failed.
        slope: the derivative of `critical` along the line.
        action: the barrier, which is the same both ways.
        status: "converged", "no crossing", "failed", or "unsolved" if time ran out; `message` says why.
        below: the stable phase below the line.
        noise, coexistence, coexistence_error, warnings: as in `CriticalValue`, for each value.
    """

    parameter: str
    along: str
    values: Tensor
    critical: Tensor
    error_estimate: Tensor
    slope: Tensor
    action: Tensor
    status: tuple[str, ...]
    below: tuple[str, ...]
    message: tuple[str, ...]
    seconds: float = 0.0
    noise: float | None = None
    coexistence: Tensor | None = None
    coexistence_error: Tensor | None = None
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether no search failed or was left unsolved."""
        return set(self.status).isdisjoint(UNFINISHED)

    def table(self) -> Rows:
        """One row for each value."""
        names = ("error_estimate", "slope", "action", "below", "status", "message")
        finite = ("coexistence", "coexistence_error", "warnings") * (self.coexistence is not None)
        columns = {name: getattr(self, name) for name in (*names, *finite)}
        return _rows((self.along, self.values), (self.parameter, self.critical), **columns)

    def __repr__(self) -> str:
        return f"TransitionLine({self.parameter!r} along {self.along!r}, {counts_of(self.status)})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Quasipotential:
    """The global quasipotential of one variable: the stationary density goes as `exp(-value / noise)`.

    Attributes:
        x, value: `(K,)`. The lowest value between the outermost `x` is 0.
        momentum: `dV/dx`, the root of `H(x, theta) = 0` other than 0.
        error_estimate: absolute, for any `value`.
    """

    x: Tensor
    value: Tensor
    momentum: Tensor
    error_estimate: float

    def table(self) -> Rows:
        """One row for each point."""
        return _rows(x=self.x, quasipotential=self.value, momentum=self.momentum)

    def __repr__(self) -> str:
        return f"Quasipotential(points={len(self.x)}, error_estimate={self.error_estimate:.1e})"


def grid_rows(names: Sequence[str], axes: Sequence[Tensor], **fields: Any) -> Rows:
    """One row for each point of a grid, with the last axis varying fastest."""
    places = torch.meshgrid(*axes, indexing="ij")
    columns = {name: field.flatten().tolist() for name, field in fields.items()}
    return _rows(*((name, place.flatten()) for name, place in zip(names, places, strict=True)), **columns)


def _rows(*first: tuple[str, Any], **rest: Any) -> Rows:
    """Rows from named columns. A parameter named like a later column is told from it by a prefix."""
    columns = [*first, *rest.items()]
    names = [name for name, _ in columns]
    names = [f"parameter_{name}" if name in names[i + 1 :] else name for i, name in enumerate(names)]
    cells = (column.tolist() if isinstance(column, Tensor) else column for _, column in columns)
    return [dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True)]


def counts_of(status: tuple[str, ...]) -> str:
    return ", ".join(f"{status.count(name)} {name}" for name in dict.fromkeys(status))
