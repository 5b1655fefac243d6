"""Phase boundaries: the critical value of one parameter, and the line in two."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchmam._analysis.diagrams.coexistence import Coexistence, coexistence
from torchmam._analysis.diagrams.crossing import RootSearch, hermite, newton_step
from torchmam._analysis.diagrams.family import Family, as_axis, stride_for
from torchmam._analysis.diagrams.point import GridPoint
from torchmam._analysis.diagrams.results import CriticalValue, Sample, SampleCallback, TransitionLine
from torchmam._analysis.diagrams.sheet import as_line
from torchmam._analysis.laws.result import warn_unreliable
from torchmam._analysis.state_search import NoTransitionError
from torchmam._checks import as_number, as_tensor
from torchmam._deadline import OutOfTime, time_limited
from torchmam._errors import ConvergenceError, InputError, StatesError, TorchmamError
from torchmam._routes.methods.base import Solver
from torchmam.models._base import Model

_LINE_TOLERANCE = 1e-4
_CUT_OFF = "it ran out of time; raise max_seconds, or go on with "


class _UnsolvedError(TorchmamError):
    """Time ran out before this value of a line was finished."""


@time_limited
def critical_value(
    model: Model,
    parameter: str,
    range: Sequence[float],
    *,
    states: Any = None,
    tolerance: float | None = None,
    solver: Solver | str | None = None,
    device: str | torch.device | None = None,
    callback: SampleCallback | None = None,
    noise: float | None = None,
    max_seconds: float | None = None,
) -> CriticalValue:
    """The value of `parameter` within `range` at which the two stable states exchange stability.

    Parts of the range may have a single state. Of several crossings, one is returned. The other arguments
    are those of `scan`; `tolerance` is on the actions. With a `noise`, the result also has the value at
    which the two rates are equal at that noise. After `max_seconds` it is an estimate, not `converged`.

    Raises:
        StatesError: if the range holds no crossing.
        ConvergenceError: if solves fail at several values, or time runs out before the first.
    """
    began, family = time.perf_counter(), Family(model, [parameter], states, tolerance, solver, device)

    def report(point: GridPoint) -> None:
        if callback is not None:
            callback(point.sample(family.names, len(search.tried), None))

    bounds, noise = _as_bounds(family, range, []), _as_noise(noise)
    search = RootSearch(family, bounds, [], report)
    finite, message = Coexistence(), ""
    try:
        point = search.run()
        root, blur = _root(point), _error(point, 1.0)
    except OutOfTime:
        best, (low, high) = search.so_far()
        if best is None:
            raise
        point, root, blur = best, min(max(_root(best), low), high), math.inf
        message = f"{_CUT_OFF}the range ({low:.9g}, {high:.9g})"
    try:
        finite = finite if noise is None or message else coexistence(family, point, bounds, noise)
    except OutOfTime:
        message = "it ran out of time before the rates met; raise max_seconds"
    _warn([finite])
    up, down = point.legs[0].result, point.legs[1].result
    assert up is not None
    assert down is not None
    return CriticalValue(
        parameter=parameter,
        value=root,
        error_estimate=blur,
        below=_below(point),
        above="high" if _below(point) == "low" else "low",
        slope=float(point.gap_slopes[0]),
        states=dict(zip(("low", "high"), point.states, strict=True)),
        up=up,
        down=down,
        samples=up.path.new_tensor([[p.values[0], *p.actions] for p in search.tried]),
        seconds=time.perf_counter() - began,
        noise=noise,
        coexistence=noise and finite.value,
        coexistence_error=noise and finite.error,
        warning=finite.doubt,
        converged=not message,
        message=message,
        _slopes=tuple(float(point.legs[way].slopes[0]) for way in (0, 1)),
    )


@time_limited
def transition_line(
    model: Model,
    parameter: str,
    range: Sequence[float],
    along: str,
    values: Any,
    *,
    states: Any = None,
    tolerance: float | None = None,
    solver: Solver | str | None = None,
    device: str | torch.device | None = None,
    callback: SampleCallback | None = None,
    noise: float | None = None,
    max_seconds: float | None = None,
) -> TransitionLine:
    """The critical value of `parameter` within `range`, at each of the `values` of the parameter `along`.

    Each crossing predicts the next and lends it its paths. A value with no crossing, or whose search fails,
    is marked, and the rest go on. The other arguments are those of `scan`, but the default `tolerance` of
    Newton's method is 1e-4. A `noise` adds the line on which the two rates are equal at that noise.

    Raises:
        StatesError: if there is no crossing at any value.
    """
    family = Family(model, [parameter, along], states, tolerance, solver, device, finest=_LINE_TOLERANCE)
    began = time.perf_counter()
    if parameter == along:
        raise InputError(f"a line needs two different parameters, but both are {parameter}")
    axis = as_axis(values, along)
    bounds, noise = _as_bounds(family, range, axis.tolist()), _as_noise(noise)
    continuation = _Continuation(family, bounds, sorted(axis.tolist()), callback, noise)
    found = continuation.run()
    outcomes = [found[value] for value in axis.tolist()]
    if all(isinstance(outcome, StatesError) for outcome in outcomes):
        kind = NoTransitionError if set(map(type, outcomes)) == {NoTransitionError} else StatesError
        raise kind(f"no value of {along} has a transition; for one, {outcomes[len(outcomes) // 2]}")
    crossings = dict(zip(axis.tolist(), map(_facts, outcomes), strict=True))
    finite = [continuation.finite.get(outcome, Coexistence()) for outcome in outcomes]
    for facts, (value, error, doubt) in zip(crossings.values(), finite, strict=True):
        facts |= {"coexistence": value, "coexistence_error": error, "warnings": doubt}
    _warn(finite)
    seconds = time.perf_counter() - began
    return as_line(crossings, family.device, parameter=parameter, along=along, noise=noise, seconds=seconds)


def _facts(outcome: GridPoint | TorchmamError) -> dict[str, Any]:
    if not isinstance(outcome, GridPoint):
        kinds = {NoTransitionError: "no crossing", _UnsolvedError: "unsolved"}
        return {"status": kinds.get(type(outcome), "failed"), "message": str(outcome)}
    facts = {"critical": _root(outcome), "error_estimate": _error(outcome), "slope": _tangent(outcome)}
    return facts | {"action": _barrier(outcome), "below": _below(outcome), "status": "converged"}


def _as_noise(noise: Any) -> float | None:
    return None if noise is None else as_number(noise, "noise", above=0)


def _warn(found: Sequence[Coexistence]) -> None:
    if doubts := [each.doubt for each in found if each.doubt]:
        warn_unreliable(
            doubts[0] + f" (and at {len(doubts) - 1} more points of the line)" * (len(doubts) > 1)
        )


class _Continuation:
    """From each crossing to the next. Every few, the solver's own starts check the mechanism."""

    def __init__(
        self,
        family: Family,
        bounds: tuple[float, float],
        values: list[float],
        callback: SampleCallback | None,
        noise: float | None,
    ) -> None:
        self._family, self._bounds, self._values, self._callback = family, bounds, values, callback
        self._found: dict[float, GridPoint | TorchmamError] = {}
        self._noise = noise
        self.finite: dict[object, Coexistence] = {}  # by crossing, if there is a noise

    def run(self) -> dict[float, GridPoint | TorchmamError]:
        """Outward from the middle, where a crossing is likeliest to be near the middle of the range."""
        values, middle = self._values, len(self._values) // 2
        sure: dict[float, GridPoint | TorchmamError] = {}  # a later check cannot change these
        with suppress(OutOfTime):
            for index in (*range(middle, len(values)), *reversed(range(middle))):
                behind = values[middle:index][::-1] if index >= middle else values[index + 1 :]
                verify = (index - middle) % stride_for(len(values)) == 0 or index in (0, len(values) - 1)
                if self._search(values[index], self._points(behind), verify=verify):
                    self._look_back(values[index], behind)
                if verify:
                    self._equate_rates()
                    sure = dict(self._found)
        return {value: sure.get(value, _UnsolvedError(_CUT_OFF + "the unsolved values")) for value in values}

    def _equate_rates(self) -> None:
        for point in self._found.values():
            if self._noise is not None and isinstance(point, GridPoint) and point not in self.finite:
                self.finite[point] = coexistence(self._family, point, self._bounds, self._noise)

    def _points(self, values: Sequence[float]) -> list[GridPoint]:
        """The crossings at up to two of these values, as far as they run unbroken."""
        found = (self._found[value] for value in values[:2])
        return [
            p
            for p in itertools.takewhile(lambda p: isinstance(p, GridPoint), found)
            if isinstance(p, GridPoint)
        ]

    def _search(self, value: float, guides: list[GridPoint], *, verify: bool) -> bool:
        """Find the crossing at `value`. Returns whether that cast doubt on the guides."""
        search = RootSearch(self._family, self._bounds, [value], lambda point: None)
        outcome: GridPoint | TorchmamError
        try:
            start = _predicted(value, guides) if guides else None
            start = _root(old) if isinstance(old := self._found.get(value), GridPoint) else start
            outcome = search.run(start, guides[0] if guides else None, verify=verify, near=True)
        except (StatesError, ConvergenceError) as error:
            outcome = error.with_traceback(None)
        self._found[value] = outcome
        if self._callback is not None:
            facts: dict[str, Any] = {"critical": math.nan, "action": math.nan} | _facts(outcome)
            where = dict(zip(self._family.names, (facts["critical"], value), strict=True))
            actions = facts["action"], facts["action"]
            self._callback(Sample(where, actions, facts["status"], len(self._found), len(self._values)))
        return search.surprised or not isinstance(outcome, GridPoint)

    def _look_back(self, value: float, behind: list[float]) -> None:
        """Search again at earlier values that only warm starts reached, or that failed, while that helps."""
        for before in behind:
            old, guides = self._found[before], self._points([value])
            if isinstance(old, GridPoint) and not old.explored:
                self._search(before, guides or [old], verify=True)
            elif isinstance(old, ConvergenceError) and guides:
                self._search(before, guides, verify=True)
            new, value = self._found[before], before
            if (
                new is old
                or not isinstance(new, GridPoint)
                or (isinstance(old, GridPoint) and _agree(old, new))
            ):
                return


def _predicted(value: float, guides: list[GridPoint]) -> float:
    """The crossing at `value`, from the nearest and its tangent, bent by the one before if that is smooth."""
    near, far = guides[0], guides[-1]
    step, width = value - near.values[1], near.values[1] - far.values[1]
    straight = _root(near) + _tangent(near) * step
    if near is far or abs(step) > 2 * abs(width):
        return float(straight)
    rises = [width * _tangent(far), width * _tangent(near)]
    return float(hermite(1 + step / width, [_root(far), _root(near)], rises))


def _as_bounds(family: Family, bounds: Any, held: list[float]) -> tuple[float, float]:
    """The range, low to high, once the model has accepted both its ends."""
    ends = as_tensor(bounds, "range")
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"range must be two different numbers, not {bounds!r}")
    low, high = sorted(ends.tolist())
    for values in itertools.product((low, high), *([held] if held else [])):
        family.point(values)
    return low, high


def _root(point: GridPoint) -> float:
    return float(point.values[0] + newton_step(point))


def _error(point: GridPoint, share: float = 0.1) -> float:
    """That of the actions, and a share of the last step. So short a step is itself good to far better."""
    return float(point.gap_error / abs(point.gap_slopes[0]) + share * abs(newton_step(point)))


def _tangent(point: GridPoint) -> float:
    return float(-point.gap_slopes[1] / point.gap_slopes[0])


def _barrier(point: GridPoint) -> float:
    return float(point.legs[0].action + point.legs[0].slopes[0] * newton_step(point))


def _below(point: GridPoint) -> str:
    return "high" if point.gap_slopes[0] > 0 else "low"


def _agree(a: GridPoint, b: GridPoint) -> bool:
    same_barrier = np.isclose(_barrier(a), _barrier(b), 0, 2 * (a.gap_error + b.gap_error))
    return bool(same_barrier) and abs(_root(a) - _root(b)) <= _error(a) + _error(b)
