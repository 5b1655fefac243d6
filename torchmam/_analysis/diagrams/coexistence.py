"""Coexistence at a finite size: where the two rates are equal, prefactors and all."""

from __future__ import annotations

import math
from typing import NamedTuple

from torchmam._analysis.diagrams.family import Family
from torchmam._analysis.diagrams.point import WAY_NAMES, WAYS, GridPoint, Request
from torchmam._analysis.laws.law import rate_or_reason
from torchmam._analysis.laws.result import Rate, log_law
from torchmam._deadline import check_deadline

_MOST_SAMPLES = 16
_LAST_STEP = 0.1  # the share of a last, short step that counts as its error


class Coexistence(NamedTuple):
    value: float = math.nan
    error: float = math.nan
    doubt: str = ""  # why there is no value, or why the law does not hold there


def coexistence(family: Family, limit: GridPoint, bounds: tuple[float, float], noise: float) -> Coexistence:
    """From the crossing of the actions, by Newton's method with a secant for the slope of the prefactors."""
    point, before = limit, None
    for _ in range(_MOST_SAMPLES):
        up, down = rates = [_rate(point, way) for way in WAYS]
        check_deadline()
        for name, rate in zip(WAY_NAMES, rates, strict=True):
            if not rate.converged:
                return Coexistence(
                    doubt=f"at {family.describe(point)} there is no rate {name}: {rate.message}"
                )
        value, level = float(point.values[0]), up.action.new_tensor(noise)
        logs = [log_law(0 * r.action, r.prefactor, r.power, level).item() for r in rates]
        shift = noise * (logs[0] - logs[1])
        miss, slope = (up.action - down.action).item() - shift, float(point.gap_slopes[0])
        slope -= 0.0 if before is None else (shift - before[1]) / (value - before[0])
        if not slope * limit.gap_slopes[0] > 0:
            break
        error = point.gap_error + noise * (up.error_estimate + down.error_estimate)
        if abs(miss) <= error + family.tolerance * sum(point.actions):
            doubts = dict.fromkeys(text for rate in rates for text in (*rate.doubts(noise), *rate.warnings))
            return Coexistence(
                value - miss / slope, (error + _LAST_STEP * abs(miss)) / abs(slope), "; ".join(doubts)
            )
        target = min(max(value - miss / slope, bounds[0]), bounds[1])
        if target == value:
            return Coexistence(
                doubt=f"the rates are equal only beyond {family.describe(point)}; widen the range"
            )
        before, following = (value, shift), _towards(family, point, target)
        if following is None:
            break
        point = following
    return Coexistence(
        doubt=f"the rates did not meet by {family.describe(point)}; the noise may be too large"
    )


def _rate(point: GridPoint, way: int) -> Rate:
    result = point.legs[way].result
    assert result is not None
    return rate_or_reason(point.model, [result])


def _towards(family: Family, origin: GridPoint, target: float) -> GridPoint | None:
    """The solved point at `target`, or nearer to `origin` where that has one state or fails."""
    for _ in range(_MOST_SAMPLES):
        point = family.locate(family.point([target, *origin.values[1:].tolist()]), origin)
        if len(point.states) == 2:
            family.solve([Request(point, way, [origin]) for way in WAYS])
            if not point.failure:
                return point
        target = 0.5 * (target + float(origin.values[0]))
    return None
