"""The root of up minus down along one parameter: Newton's method, kept within a bracket."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from torchmam._analysis.diagrams.family import Family
from torchmam._analysis.diagrams.point import WAY_NAMES, WAYS, GridPoint, Request
from torchmam._analysis.state_search import NoTransitionError
from torchmam._errors import ConvergenceError, StatesError

_MOST_SAMPLES = 50
_MOST_FAILURES = 3
_FAR = 0.5  # a step that changes an action by this share is quicker from the solver's own starts
_CLOSE = 0.06  # within this share, the local minima that exploring found nearby are all the rivals there are
_PROBES = 33  # values at which two states are looked for
_MARGIN = 0.02  # of the way to the edge of bistability, where a barrier vanishes and solves are slow


class RootSearch:
    """A search along the family's first parameter within `bounds`, with any other held at `held`.

    Attributes:
        tried: every solved point, in order.
        surprised: whether a warm start failed or was beaten, which casts doubt on where it came from.
    """

    def __init__(
        self,
        family: Family,
        bounds: tuple[float, float],
        held: Sequence[float],
        report: Callable[[GridPoint], None],
    ) -> None:
        self._family, self._bounds, self._held, self._report = family, bounds, held, report
        self._limits = list(bounds)  # the part of the range not known to have a single state
        self._samples: list[GridPoint] = []  # by rising parameter
        self._failures = 0
        self.tried: list[GridPoint] = []
        self.surprised = False

    def run(
        self,
        start: float | None = None,
        seed: GridPoint | None = None,
        *,
        verify: bool = True,
        near: bool = False,
    ) -> GridPoint:
        """The point at the crossing. `verify` tries the solver's own starts there, if it came from warm ones.

        With `near`, a point will do if one short Newton step leads from it to the crossing.
        Raises `StatesError` if there is none.
        """
        point, doubted = self._first(start, seed, verify), set(WAYS if verify else ())
        if seed is not None and point.explored and not self._reached(point, near):
            self.surprised = True  # the prediction failed, so either path may be on the wrong branch
            self._family.solve([Request(point, way, [seed], explore=False) for way in WAYS])
            self._require(point)
        for _ in range(_MOST_SAMPLES):
            reached, changes = self._reached(point, near), _instability_changes(seed or point, point)
            doubted |= {way for way in WAYS if changes[way]}
            # A saddle that has gained an unstable direction has usually shed a better one: look at once.
            due = doubted if reached else {way for way in WAYS if changes[way] > 0}
            if ways := [way for way in sorted(due) if not point.legs[way].explored]:
                self._explore(point, ways=ways)
            elif reached:
                return self._checked(point)
            else:
                seed, point = point, self._next(point)
        raise ConvergenceError(
            f"the actions did not meet in {_MOST_SAMPLES} solves; the last was at "
            f"{self._family.describe(point)}. Scan the range to see whether one of them jumps"
        )

    def so_far(self) -> tuple[GridPoint | None, tuple[float, float]]:
        """The sample nearest to the crossing, and the narrowest range that is known to hold it."""
        samples = [point for point in self._samples if not point.failure]
        sure = itertools.pairwise(point for point in samples if point.explored)
        brackets = ((_value(a), _value(b)) for a, b in sure if a.gap * b.gap < 0)
        best = min(samples, key=lambda point: abs(point.gap), default=None)
        return best, next(brackets, (self._limits[0], self._limits[1]))

    def _reached(self, point: GridPoint, near: bool) -> bool:
        tolerance, total = self._family.tolerance, sum(point.actions)
        change = abs(newton_step(point)) * _steepness(point)
        return abs(point.gap) <= tolerance * total or (near and change <= min(30 * tolerance, 3e-3) * total)

    def _first(self, start: float | None, seed: GridPoint | None, explore: bool) -> GridPoint:
        low, high = self._bounds
        probes = [low + (high - low) * share for share in _middle_out(_PROBES)]
        if low > 0 and high > 100 * low:
            probes += [low * (high / low) ** share for share in _middle_out(_PROBES)]
        for value in probes if start is None else [min(max(start, low), high), *probes]:
            point = self._located(value, seed)
            seeds = [seed] if seed is not None and value == start and not explore else []
            if point.ways and self._solve(point, seeds, explore=not seeds):
                return point
        if self.tried:
            raise self._failure(self.tried[-1])
        raise NoTransitionError(
            f"the model does not have two stable states at any of {len(probes)} values of {self._where()}; "
            f"at {self._family.describe(point)}, {point.remark}"
        )

    def _next(self, last: GridPoint) -> GridPoint:
        """Solve at the next value. A bracket is safe; without one the search works outward, then inward."""
        best = min(self._samples, key=lambda point: abs(point.gap))
        if best is not last and not best.explored:  # Newton's method fails from a branch that is too high
            self._explore(best, [last])
            return best
        newton = _value(best) + newton_step(best)
        pairs = [(a, b) for a, b in itertools.pairwise(self._samples) if a.gap * b.gap < 0]
        if pairs:
            return self._within(*min(pairs, key=lambda pair: min(abs(point.gap) for point in pair)))
        sides = [side for side in (0, 1) if _value(self._samples[-side]) != self._limits[side]]
        for side in sorted(sides, key=lambda side: side != (newton > _value(best))):
            edge, limit = _value(self._samples[-side]), self._limits[side]
            onward = edge + newton_step(self._samples[-side])
            inside = min(edge, limit) < onward < max(edge, limit)
            return self._towards(onward if inside else limit, self._samples[-side], explore=not inside)
        for a, b in itertools.pairwise(self._samples):
            if (dip := _dip(a, b)) is not None:
                return self._towards(dip, a, explore=True)
        raise self._no_crossing()

    def _within(self, a: GridPoint, b: GridPoint) -> GridPoint:
        best, other = sorted((a, b), key=lambda point: abs(point.gap))
        newton = _value(best) + newton_step(best)
        gaps = [abs(point.gap) for point in self.tried if not point.failure]
        if _value(a) < newton < _value(b) and abs(best.gap) < 0.5 * min(gaps[:-4], default=math.inf):
            return self._towards(newton, best, explore=False)
        if not other.explored:  # its sign, and so the bracket, may be wrong
            self._explore(other, [best])
            return other
        return self._towards(0.5 * (_value(a) + _value(b)), best, explore=True)

    def _towards(self, value: float, origin: GridPoint, *, explore: bool) -> GridPoint:
        """Solve at `value`, or nearer to `origin` if it has one state or the solve fails."""
        while True:
            point = self._located(value, origin)
            if not point.ways:
                side = int(value > _value(origin))
                value = self._shrink(origin, value, side)
                if value == _value(origin):
                    return origin
                continue
            change = _relative_change(origin, value)
            if self._solve(point, [origin] if change < _FAR else [], explore=explore):
                for way, turn in zip(WAYS, _instability_changes(origin, point), strict=True):
                    point.legs[way].explored |= origin.legs[way].explored and change < _CLOSE and not turn
                return point
            value = 0.5 * (value + _value(origin))

    def _shrink(self, origin: GridPoint, outside: float, side: int) -> float:
        """Move a limit in to the edge of bistability, and return a value well within it."""
        inside = origin
        for _ in range(10):
            point = self._located(0.5 * (_value(inside) + outside), inside)
            inside, outside = (point, outside) if point.ways else (inside, _value(point))
        room = _value(inside) - _value(origin)
        self._limits[side] = _value(origin) + (1 - _MARGIN) * room
        self._samples = [p for p in self._samples if self._limits[0] <= _value(p) <= self._limits[1]]
        return _value(origin) + 0.6 * room

    def _located(self, value: float, near: GridPoint | None) -> GridPoint:
        point = self._family.locate(self._family.point([value, *self._held]), near)
        if len(point.states) > 2:
            raise StatesError(
                f"there are {len(point.states)} stable states at {self._family.describe(point)}; "
                "give guesses of the two to compare as states, or use the state network"
            )
        return point

    def _solve(self, point: GridPoint, seeds: Sequence[GridPoint], *, explore: bool) -> bool:
        self._family.solve([Request(point, way, seeds, explore) for way in WAYS])
        for own in ((), seeds) if seeds else ():  # from scratch, and then with no limit on the warm start
            again = [Request(point, way, own) for way, leg in point.legs.items() if leg.failure]
            self.surprised |= bool(self._family.solve(again))
        self.tried.append(point)
        self._report(point)
        if point.failure:
            self._failures += 1
            if self._failures >= _MOST_FAILURES:
                raise self._failure(point)
            return False
        if math.inf in point.actions:
            way = WAY_NAMES[point.actions.index(math.inf)]
            raise NoTransitionError(
                f"there is no crossing: going {way} is impossible at {self._family.describe(point)}"
            )
        self._samples = sorted([*self._samples, point], key=_value)
        return True

    def _explore(self, point: GridPoint, seeds: Sequence[GridPoint] = (), ways: Sequence[int] = WAYS) -> None:
        """Try the solver's own starts. If they do better, what warm starts gave elsewhere is void."""
        if self._family.solve([Request(point, way, seeds) for way in ways if not point.legs[way].explored]):
            self._samples, self.surprised = [p for p in self._samples if p.explored or p is point], True
            self._report(point)
        self._require(point)

    def _require(self, point: GridPoint) -> None:
        if point.failure:
            raise self._failure(point)

    def _checked(self, point: GridPoint) -> GridPoint:
        slope = abs(point.gap_slopes[0])
        noise = self._family.tolerance * sum(point.actions) / (self._bounds[1] - self._bounds[0])
        if slope <= 1e-3 * _steepness(point) or slope <= noise:
            raise NoTransitionError(
                f"there is no crossing for {self._where()}: the actions are equal at "
                f"{self._family.describe(point)} and change together, as they do under a symmetry"
            )
        return point

    def _where(self) -> str:
        names = self._family.names
        held = "".join(f" at {name} = {value:g}" for name, value in zip(names[1:], self._held, strict=True))
        return f"{names[0]} in [{self._bounds[0]:g}, {self._bounds[1]:g}]{held}"

    def _no_crossing(self) -> StatesError:
        first, last = self._samples[0], self._samples[-1]
        advice = "try a wider range"
        if self._limits != list(self._bounds):
            advice = "two states exist only from about {:.3g} to {:.3g} in this range".format(*self._limits)
        return NoTransitionError(
            f"there is no crossing for {self._where()}: the {'low' if first.gap > 0 else 'high'} state is "
            f"the stable phase throughout (up minus down is {first.gap:.3g} at {_value(first):g} and "
            f"{last.gap:.3g} at {_value(last):g}); {advice}"
        )

    def _failure(self, point: GridPoint) -> ConvergenceError:
        result = next(leg.result for leg in point.legs.values() if leg.failure)
        return ConvergenceError(
            f"the solve at {self._family.describe(point)} failed ({point.failure})", result
        )


def newton_step(point: GridPoint) -> float:
    slope = float(point.gap_slopes[0])
    return -point.gap / slope if slope else math.inf


def _value(point: GridPoint) -> float:
    return float(point.values[0])


def _relative_change(point: GridPoint, value: float) -> float:
    """The share by which the actions are expected to change on the way to `value`, at most."""
    step = abs(value - _value(point))
    return max(abs(leg.slopes[0]) * step / max(leg.action, 1e-300) for leg in point.legs.values())


def _steepness(point: GridPoint) -> float:
    return float(sum(abs(leg.slopes[0]) for leg in point.legs.values()))


def _instability_changes(before: GridPoint, after: GridPoint) -> list[int]:
    return [after.legs[way].unstable - before.legs[way].unstable for way in WAYS]


def _middle_out(count: int) -> list[float]:
    """`count = 2^k + 1` even shares of a range: the middle, the quarters, and so on, then the ends."""
    inner = sorted(range(1, count - 1), key=lambda i: -(i & -i))
    return [i / (count - 1) for i in (*inner, 0, count - 1)]


def hermite(share: float | np.ndarray, ends: Sequence[float], rises: Sequence[float]) -> float | np.ndarray:
    """The cubic with these values and derivatives at shares 0 and 1."""
    change = ends[1] - ends[0]
    bend = (1 - share) * (rises[0] - change) + share * (change - rises[1])
    return ends[0] + share * change + share * (1 - share) * bend


def _dip(a: GridPoint, b: GridPoint) -> float | None:
    """Where the cubic through two samples of one sign comes far nearer to zero than either, if it does."""
    width, shares = _value(b) - _value(a), np.linspace(0.05, 0.95, 19)
    gaps = np.sign(a.gap) * hermite(shares, (a.gap, b.gap), [width * p.gap_slopes[0] for p in (a, b)])
    return (
        _value(a) + width * shares[gaps.argmin()] if gaps.min() < 0.5 * min(abs(a.gap), abs(b.gap)) else None
    )
