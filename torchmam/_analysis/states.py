"""`stable_states`: the states of a model, and the saddles between them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmam._checks import as_device
from torchmam._display import brief, named_states
from torchmam._dynamics.contract import as_model, as_states, check_hamiltonian, check_periods
from torchmam._dynamics.cycles import Cycle, polish_cycle
from torchmam._dynamics.families import stable_families
from torchmam._dynamics.graph import FixedPoint, Vertex, flow_graphs, record
from torchmam._dynamics.guards import check_functions
from torchmam._dynamics.limit_cycle import LimitCycle, as_limit_cycle
from torchmam._dynamics.recurrence import attractor_of
from torchmam._dynamics.roots import extinct
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.search import Search
from torchmam._dynamics.system import System
from torchmam._dynamics.uniform import is_homogeneous, is_uniform, uniform_modes, uniform_system
from torchmam._errors import InputError, StatesError
from torchmam._limits import CYCLES, MOST_DENSE
from torchmam._numerics.stability import unstable_count
from torchmam.models._base import Model
from torchmam.models._working import with_time, working_model

_LARGEST_PROBE = 32


@dataclass(frozen=True, eq=False)
class States(Mapping[str, Tensor]):
    """A model's stable states by name, low to high: `states["low"]`, or `low, high = states.values()`.

    Attributes:
        stable: the same, as a dictionary of `(n,)` tensors.
        saddles: `(K, n)`, the other fixed points, by rising number of unstable directions. Those of a
            homogeneous field are the uniform ones; its nuclei come from `minimize_action`.
        unstable_directions: that number, for each saddle.
        connections: for each saddle, the states or cycles that the flow leads to from its two sides.
        absorbing: the states in which a species has died out for good.
        cycles: the stable periodic orbits, by name. They are not among the keys of this mapping.
        families: the states that stand for a continuous family, such as all phases of a synchronised one.
    """

    stable: dict[str, Tensor]
    saddles: Tensor
    unstable_directions: tuple[int, ...] = ()
    connections: tuple[tuple[str, ...], ...] = ()
    absorbing: tuple[str, ...] = ()
    cycles: dict[str, LimitCycle] = field(default_factory=dict)
    families: tuple[str, ...] = ()

    @property
    def attractors(self) -> dict[str, Tensor | LimitCycle]:
        """The stable states, then the cycles."""
        return {**self.stable, **self.cycles}

    def __getitem__(self, name: str) -> Tensor:
        if name in self.cycles:
            raise KeyError(f"{name!r} is a cycle; it is in .cycles and in .attractors")
        if name not in self.stable:
            raise KeyError(f"no state is called {name!r}; the stable states are: {', '.join(self.stable)}")
        return self.stable[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.stable)

    def __len__(self) -> int:
        return len(self.stable)

    def __repr__(self) -> str:
        parts = [named_states(self.attractors), f"saddles: {len(self.saddles)}"]
        return f"States({'; '.join(parts)})"


def stable_states(
    model: Model,
    guesses: Any = None,
    *,
    saddles: bool = True,
    cycles: bool = True,
    device: str | torch.device | None = None,
) -> States:
    """The stable states, stable cycles and saddles of the noiseless flow.

    States are ordered by the first variable in which they differ, and named "only", or "low" and "high",
    or "state1", "state2" and so on. If fewer than two attract, absorbing states such as extinction count too.
    Cycles are named "cycle", or "cycle1", "cycle2" and so on.

    Args:
        guesses: rough states, `(K, n)` or by name. Each is polished to the state that it flows to, and no
            others are sought. All get the model's conserved totals, or else those of the first guess.
        saddles, cycles: whether to report those.
        device: "auto", "cpu" or "cuda". By default, where the guesses are.

    Raises:
        StatesError: if there is no stable state or cycle, or a guess leads to none.
    """
    names, given = as_guesses(as_model(model), guesses)
    place = as_device(device, None if given is None else given.device)
    known = model._known_states() if given is None else None
    if known is not None:
        if not known:
            raise StatesError("the model has no stable state at these parameters")
        names, given = list(known), torch.stack(list(known.values()))
        if not saddles:
            return States({name: state.to(place) for name, state in known.items()}, given[:0].to(place))
    with torch.no_grad():
        survey = _Survey(model, given, place, cycles=cycles)
        if given is None:
            chosen = survey.search()
        else:
            chosen = survey.settle(names) if known is None else survey.accept()
        if saddles:
            survey.connect([point for point in chosen if isinstance(point, FixedPoint)])
        return survey.report(
            dict(zip(chosen, names, strict=True)) if names else survey.named(chosen), saddles
        )


def limit_cycle(model: Model, guess: Any, *, device: str | torch.device | None = None) -> LimitCycle:
    """The periodic orbit that the noiseless flow takes `guess` to, from time 0 if the model is forced.

    Raises:
        StatesError: if the flow comes to rest, runs away, or never repeats.
    """
    if isinstance(guess, LimitCycle):
        guess = guess.path[0]
    if (state := as_states(as_model(model), guess, "guess")).ndim != 1:
        raise InputError(f"guess must be one state, but has shape {tuple(state.shape)}")
    if len(state) > CYCLES:
        raise InputError(f"cycles are found in at most {CYCLES} variables, not {len(state)}")
    _, given = as_guesses(model, [state.detach()])
    with torch.no_grad():
        return _Survey(model, given, as_device(device, state.device), cycles=True).cycle()


class _Survey:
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
        points, cycles = self.graph.points, [c for c in self.graph.cycles if c.stable and self._keeps(c)]
        chosen = [point for point in points if point.stable and self._unstable_directions(point) == 0]
        if self.grid is None:
            chosen += dict.fromkeys(stable_families(self.system, sorted(points, key=_plainness)).values())
        if len(chosen) < 2:
            chosen += [point for point in points if point.holds and not point.stable]
        if not chosen and not cycles:
            raise StatesError(
                f"found no stable state among {len(self.graph.states())} fixed points; the model may "
                "oscillate, grow without bound or form a pattern. If it has stable states, give guesses"
            )
        return [*chosen, *cycles]

    def settle(self, names: Sequence[str] | None) -> list[Vertex]:
        assert self.given is not None
        chosen: list[Vertex] = []
        points = [None] * len(self.given) if self.system.clocked else self.searcher.settle(self.given)
        first = stable_families(self.system, [point for point in points if point and not point.stable])
        for row, point in enumerate(first.get(point, point) if point else None for point in points):
            label, found = repr(names[row]) if names else str(row + 1), point or self._cycle_from(row)
            if found is None and self.searcher.wanders(self.given[row]):
                kind = "a chaotic attractor or a torus" if self.cycles else "a cycle or a chaotic attractor"
                raise StatesError(
                    f"guess {label} leads to no stable state: the flow from it stays bounded and never "
                    f"settles, so it is on {kind}"
                )
            if found is None or (point and point.stable and self._unstable_directions(point)):
                raise StatesError(f"guess {label} leads to no stable state; move it closer to one")
            if names and found in chosen:
                raise StatesError(
                    f"guesses {names[chosen.index(found)]!r} and {label} lead to the same state"
                )
            chosen.append(found)
        return chosen

    def cycle(self) -> LimitCycle:
        """From the first guess."""
        assert self.given is not None
        found, way = attractor_of(self.system, self.graph, self.searcher.on_totals(self.given)[0])
        if isinstance(found, Cycle):
            return self._shown(found)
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
        if not (self.cycles and self.given.shape[-1] <= CYCLES):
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

    def _shown(self, cycle: Cycle) -> LimitCycle:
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

    def report(self, names: dict[Vertex, str], saddles: bool) -> States:
        others = self.ordered(p for p in self.graph.points if saddles and p.isolated and p not in names)
        counts = {point: self._unstable_directions(point) for point in others}
        others = sorted((point for point in others if counts[point]), key=counts.__getitem__)
        resting = {point: name for point, name in names.items() if isinstance(point, FixedPoint)}
        stable = self.graph.states(list(resting))
        gone = extinct(self.system, stable[None], self.searcher.totals)[0].any(-1).tolist()
        return States(
            dict(zip(resting.values(), stable.repeat_interleave(self.repeats, -1), strict=True)),
            self.graph.states(others).repeat_interleave(self.repeats, -1)[:, : -self.system.clocked or None],
            tuple(counts[point] for point in others),
            tuple(tuple(names[end] for end in names if point.descent_to(end)) for point in others),
            tuple(itertools.compress(resting.values(), gone)),
            {name: self._shown(cycle) for cycle, name in names.items() if isinstance(cycle, Cycle)},
            tuple(name for point, name in resting.items() if point.neutral),
        )

    def _uniform(self, given: Tensor | None, like: Tensor) -> System | None:
        grid = self.grid
        if grid is None or grid.cells == 1 or (given is not None and not is_uniform(grid, given)):
            return None
        return uniform_system(self.whole, grid, like) if is_homogeneous(self.whole, grid, like) else None

    def _unstable_directions(self, point: FixedPoint) -> int:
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


def as_guesses(model: Model, guesses: Any) -> tuple[list[str] | None, Tensor | None]:
    """The names of the guesses, if they have any, and the guesses as `(K, n)`."""
    if guesses is None:
        return None, None
    names = [str(name) for name in guesses] if isinstance(guesses, Mapping) else None
    try:
        items = list(guesses.values() if names is not None else guesses)
    except TypeError:
        items = []
    states = [as_states(model, item, f"guess {row + 1}") for row, item in enumerate(items)]
    if not states or any(state.ndim != 1 or state.shape != states[0].shape for state in states):
        raise InputError("guesses must be a list of states of one size, such as [[-1, 0], [1, 0]]")
    given = torch.stack(states)
    if model._positive and given.min() < 0:
        raise InputError(f"a guess has a negative concentration, {given.min().item():g}")
    return names, given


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
