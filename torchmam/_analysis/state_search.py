"""The search for a model's attractors, everywhere or from guesses."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmam._display import brief
from torchmam._dynamics.contract import check_hamiltonian, check_periods
from torchmam._dynamics.cycles import Cycle, polish_cycle
from torchmam._dynamics.families import stable_families
from torchmam._dynamics.graph import FixedPoint, Vertex, flow_graphs, record
from torchmam._dynamics.guards import check_functions
from torchmam._dynamics.limit_cycle import LimitCycle, as_limit_cycle
from torchmam._dynamics.recurrence import attractor_of
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.search import Search
from torchmam._dynamics.system import System
from torchmam._dynamics.uniform import is_homogeneous, is_uniform, uniform_modes, uniform_system
from torchmam._errors import StatesError
from torchmam._limits import CYCLES, MOST_DENSE
from torchmam._numerics.stability import unstable_count
from torchmam.models._base import Model
from torchmam.models._working import with_time, working_model

_LARGEST_PROBE = 32


class NoTransitionError(StatesError):
    """The answer is that there is none at these parameters, and not that the search could not be made."""

    attractors: Mapping[str, Any] = {}  # of the guesses that did lead to one


class StateSearch:
    """A search in the smallest space that holds the states: for a field, that of uniform states if it can."""

    def __init__(self, model: Model, given: Tensor | None, place: torch.device, *, cycles: bool) -> None:
        given = None if given is None else given.detach().to(place)
        typical = model._initial_state()
        typical = None if typical is None else typical.detach().to(place)
        anchor = typical if typical is not None or given is None else given[0]
        like = (
            torch.ones(variable_count(model), dtype=torch.float64, device=place) if anchor is None else anchor
        )
        public, model = model, working_model(model, like, unit=anchor is None)
        like, self.cycles = model._onto(with_time(public, like, 0.0)), cycles
        given = None if given is None else model._onto(with_time(public, given, 0.0))
        if model._clock and ((wraps := model._wraps(like)) is None or not wraps[-1]):
            raise StatesError(
                "the model depends on time and has no period, so it has no stable state or cycle; "
                "give it a period, or give a start, an end and a duration"
            )
        self.whole, self.grid = System([model], like), model._grid
        check_periods(self.whole, like)
        if given is not None:
            check_hamiltonian(self.whole, given[:1], given[-1:])
        else:
            check_functions(self.whole, like[None], like[None])
        if self.whole.laws is not None and anchor is None:
            raise StatesError("the model conserves a total that its states depend on; give guesses to set it")
        self.uniform = self._uniform(given, like)
        self.repeats = 1 if self.uniform is None or self.grid is None else self.grid.cells
        self.system = self.uniform or self.whole
        if self.whole.laws is not None and self.uniform is not None:
            self.uniform.laws = _independent(self.whole.laws.unflatten(-1, (-1, self.repeats)).sum(-1))
        self.given = None if given is None else given[:, :: self.repeats]
        like = like.view(-1, self.repeats).mean(-1)
        self.typical = None if typical is None else like
        if given is None or self.uniform is not None:  # with no guess, the search needs Jacobians
            self.system.dense = len(like) <= MOST_DENSE
        (self.graph,) = flow_graphs(self.system, like[None], [model])
        self.searcher = Search(self.system, self.graph)

    def search(self) -> list[Vertex]:
        self._check_size()
        self.searcher.everywhere(self.typical, cycles=self.cycles)
        self.searcher.join([])  # descents may reach states that Newton's method missed
        return self.attractors()

    def attractors(self) -> list[Vertex]:
        """Of all that has been found so far."""
        points, cycles = self.graph.points, [c for c in self.graph.cycles if c.stable and self._keeps(c)]
        chosen = [point for point in points if point.stable and self.unstable_directions(point) == 0]
        if self.grid is None:
            chosen += dict.fromkeys(stable_families(self.system, sorted(points, key=_plainness)).values())
        if len(chosen) < 2:
            chosen += [point for point in points if point.holds and not point.stable]
        if not chosen and not cycles:
            raise NoTransitionError(
                f"found no stable state among {len(self.graph.states())} fixed points; the model may "
                "oscillate, grow without bound or form a pattern. If it has stable states, give guesses"
            )
        return [*chosen, *cycles]

    def settle(self, names: Sequence[str] | None) -> tuple[list[Vertex], str]:
        """The attractors that the guesses lead to, and what is wrong with the first that fails."""
        assert self.given is not None
        chosen: list[Vertex] = []
        fault = ""
        settled = (
            [(None, False)] * len(self.given) if self.system.clocked else self.searcher.settle(self.given)
        )
        first = stable_families(self.system, [point for point, _ in settled if point and not point.stable])
        for row, (point, arrived) in enumerate(settled):
            # From a flow that has not come to rest, Newton's method leaps to a point that it may never reach.
            cycle = None if point and arrived else self._cycle_from(row)
            point = None if cycle or point is None else first.get(point, point)
            label, found = repr(names[row]) if names else str(row + 1), cycle or point
            if found is None or (point and point.stable and self.unstable_directions(point)):
                fault = fault or f"guess {label} leads to no stable state{self._why_none(row, point)}"
                continue
            if names and found in chosen and not fault:
                fault = f"guesses {names[chosen.index(found)]!r} and {label} lead to the same state"
            chosen.append(found)
        return chosen, fault

    def _why_none(self, row: int, point: FixedPoint | None) -> str:
        assert self.given is not None
        if point is not None or not self.searcher.wanders(self.given[row]):
            return "; move it closer to one"
        kind = "a chaotic attractor or a torus" if self.cycles else "a cycle or a chaotic attractor"
        return f": the flow from it stays bounded and never settles, so it is on {kind}"

    def cycle(self) -> LimitCycle:
        """From the first guess."""
        assert self.given is not None
        found, way = attractor_of(self.system, self.graph, self.searcher.on_totals(self.given)[0])
        if isinstance(found, Cycle):
            return self.shown(found)
        if found is not None:
            raise StatesError(f"the flow from the guess comes to rest at {brief(found.state)}, on no cycle")
        if self.searcher.wanders(way.path[-1]):
            raise StatesError(
                "the flow from the guess stays bounded but finds no isolated cycle; it may be chaotic, "
                "lie on a torus, or conserve an energy"
            )
        raise StatesError("the flow from the guess reaches no cycle; move the guess closer to one")

    def _cycle_from(self, row: int) -> Cycle | None:
        assert self.given is not None
        on_a_line = self.given.shape[-1] == 1 and self.system.wraps is None
        if on_a_line or not (self.cycles and self.given.shape[-1] <= CYCLES):
            return None
        found, _ = attractor_of(self.system, self.graph, self.searcher.on_totals(self.given)[row])
        return found if isinstance(found, Cycle) and self._keeps(found) else None

    def _keeps(self, cycle: Cycle) -> bool:
        """A uniform oscillation of a field must withstand patterns too, which only a small one can show."""
        if self.uniform is None or not self.cycles:
            return self.cycles
        times = cycle.subdivided(4)
        whole = polish_cycle(self.whole, cycle.at(times).repeat_interleave(self.repeats, -1), times)
        return whole is not None and whole.stable

    def shown(self, cycle: Cycle) -> LimitCycle:
        shown = as_limit_cycle(self.system, cycle)
        return dataclasses.replace(shown, path=shown.path.repeat_interleave(self.repeats, -1))

    def named(self, chosen: list[Vertex]) -> dict[Vertex, str]:
        points = self.ordered(point for point in chosen if isinstance(point, FixedPoint))
        cycles = list(dict.fromkeys(cycle for cycle in chosen if isinstance(cycle, Cycle)))
        cycles.sort(key=_rank)
        names = {1: ["only"], 2: ["low", "high"]}.get(len(points))
        names = names or [f"state{number + 1}" for number in range(len(points))]
        names += ["cycle"] if len(cycles) == 1 else [f"cycle{number + 1}" for number in range(len(cycles))]
        return dict(zip([*points, *cycles], names, strict=True))

    def accept(self) -> list[Vertex]:
        assert self.given is not None
        given = self.given[None]
        (points,) = record(self.system, [self.graph], given, 0 * given, Scales(self.system, given))
        return [point for point in points if point]

    def connect(self, chosen: list[FixedPoint]) -> None:
        if self.system.clocked:
            return
        if self.system.dense:
            if self.given is not None:
                self.searcher.between(self.graph.states(list(dict.fromkeys(chosen))))
            self.searcher.join(chosen)
            return
        for pair in itertools.pairwise(dict.fromkeys(chosen)):
            self.searcher.near(Scales(self.system, self.graph.states(pair)[None], noisy=True), list(pair))

    def ordered(self, points: Iterable[FixedPoint]) -> list[FixedPoint]:
        """By the first variable, or mean of a component, that differs."""
        points = list(dict.fromkeys(points))
        states = self.graph.states(points)
        if self.grid is not None and self.uniform is None:
            states = states.unflatten(-1, (self.grid.components, -1)).mean(-1)
        floor = 0.0 if self.system.positive or not points else 1e-9 * states.abs().max().item()
        rows = dict(zip(points, states.tolist(), strict=True))

        def compare(first: FixedPoint, second: FixedPoint) -> int:
            pairs = zip(rows[first], rows[second], strict=True)
            return next((1 if a > b else -1 for a, b in pairs if abs(a - b) > 1e-7 * abs(a + b) + floor), 0)

        return sorted(points, key=functools.cmp_to_key(compare))

    def _uniform(self, given: Tensor | None, like: Tensor) -> System | None:
        grid = self.grid
        if grid is None or grid.cells == 1 or (given is not None and not is_uniform(grid, given)):
            return None
        return uniform_system(self.whole, grid, like) if is_homogeneous(self.whole, grid, like) else None

    def unstable_directions(self, point: FixedPoint) -> int:
        if self.uniform is None or self.grid is None:
            return 0 if point.stable else point.unstable
        state = point.state.repeat_interleave(self.repeats)
        return int(unstable_count(uniform_modes(self.whole, self.grid, state)[0]))

    def _check_size(self) -> None:
        if not self.system.dense:
            raise StatesError(
                f"states that are not uniform are searched for in at most {MOST_DENSE} variables, and "
                f"this model has {self.whole.width}; give guesses"
            )


def _plainness(point: FixedPoint) -> tuple[float, ...]:
    """Of a family, the member that is shown has the most weight in its first variables."""
    return tuple((-point.state).tolist())


def _rank(cycle: Cycle) -> list[float]:
    """Cycles are ordered by their middles, and those around one middle by their size."""
    low, high = cycle.outline.aminmax(dim=0)
    size = (high - low).max().item()
    return [*(round(x / size, 3) * size for x in (0.5 * (low + high)).tolist()), size]


def variable_count(model: Model) -> int:
    """The number of variables. A user's function does not state it, so the fewest that it takes count."""
    if model._size is not None:
        return model._size
    works = []
    for n in range(1, _LARGEST_PROBE + 1):
        try:
            states = torch.ones((1, _LARGEST_PROBE + 3, n), dtype=torch.float64, device="cpu")
            model._with_clock().drift(with_time(model, states, 0.0))
        except (RuntimeError, TypeError, ValueError, IndexError):
            continue
        works.append(n)
        if works != [1] and len(works) != 2:
            break
    if not works:
        raise StatesError("cannot tell how many variables the model has; give guesses")
    return works[1] if len(works) == 2 else works[0]  # a single variable broadcasts against any number


def _independent(rows: Tensor) -> Tensor | None:
    kept = rows[:0]
    for row in rows:
        both = torch.cat([kept, row[None]])
        kept = both if torch.linalg.matrix_rank(both, atol=1e-9) == len(both) else kept
    return kept if len(kept) else None
