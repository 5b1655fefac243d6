"""`stable_states`: the states of a model, and the saddles between them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmam._checks import as_device
from torchmam._display import named_states
from torchmam._dynamics.contract import as_model, as_states, check_hamiltonian
from torchmam._dynamics.graph import FixedPoint, flow_graphs, record
from torchmam._dynamics.guards import check_functions
from torchmam._dynamics.roots import extinct
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.search import Search
from torchmam._dynamics.stability import unstable_count
from torchmam._dynamics.system import MOST_DENSE, System
from torchmam._dynamics.uniform import is_homogeneous, is_uniform, uniform_modes, uniform_system
from torchmam._errors import InputError, StatesError
from torchmam.models._base import Model

_LARGEST_PROBE = 32


@dataclass(frozen=True, eq=False)
class States(Mapping[str, Tensor]):
    """A model's stable states by name, low to high: `states["low"]`, or `low, high = states.values()`.

    Attributes:
        stable: the same, as a dictionary of `(n,)` tensors.
        saddles: `(K, n)`, the other fixed points, by rising number of unstable directions. Those of a
            homogeneous field are the uniform ones; its nuclei come from `minimize_action`.
        unstable_directions: that number, for each saddle.
        connections: for each saddle, the states that the flow leads to from its two sides.
        absorbing: the states in which a species has died out for good.
    """

    stable: dict[str, Tensor]
    saddles: Tensor
    unstable_directions: tuple[int, ...] = ()
    connections: tuple[tuple[str, ...], ...] = ()
    absorbing: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.stable:
            raise KeyError(f"no state is called {name!r}; the stable states are: {', '.join(self.stable)}")
        return self.stable[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.stable)

    def __len__(self) -> int:
        return len(self.stable)

    def __repr__(self) -> str:
        return f"States({named_states(self.stable)}; saddles: {len(self.saddles)})"


def stable_states(
    model: Model, guesses: Any = None, *, saddles: bool = True, device: str | torch.device | None = None
) -> States:
    """The stable states and saddles of the noiseless flow.

    States are ordered by the first variable in which they differ, and named "only", or "low" and "high",
    or "state1", "state2" and so on. If fewer than two attract, absorbing states such as extinction count too.

    Args:
        guesses: rough states, `(K, n)` or by name. Each is polished to the state that it flows to, and no
            others are sought. All get the model's conserved totals, or else those of the first guess.
        saddles: whether to report saddles.
        device: "auto", "cpu" or "cuda". By default, where the guesses are.

    Raises:
        StatesError: if there is no stable state, or a guess leads to none.
    """
    names, given = _given(as_model(model), guesses)
    place = as_device(device, None if given is None else given.device)
    known = model._known_states() if given is None else None
    if known is not None:
        if not known:
            raise StatesError("the model has no stable state at these parameters")
        names, given = list(known), torch.stack(list(known.values()))
        if not saddles:
            return States({name: state.to(place) for name, state in known.items()}, given[:0].to(place))
    with torch.no_grad():
        survey = _Survey(model, None if given is None else given.detach().to(place), place)
        if given is None:
            chosen = survey.search()
        else:
            chosen = survey.settle(names) if known is None else survey.accept()
        if saddles:
            survey.connect(chosen)
        if names is None:
            chosen = survey.ordered(chosen)
            names = {1: ["only"], 2: ["low", "high"]}.get(len(chosen))
            names = names or [f"state{number + 1}" for number in range(len(chosen))]
        return survey.report(dict(zip(chosen, names, strict=True)), saddles)


class _Survey:
    """A search in the smallest space that holds the states: for a field, that of uniform states if it can."""

    def __init__(self, model: Model, given: Tensor | None, place: torch.device) -> None:
        typical = model._initial_state()
        typical = None if typical is None else typical.detach().to(place)
        anchor = typical if typical is not None or given is None else given[0]
        like = torch.ones(_size(model), dtype=torch.float64, device=place) if anchor is None else anchor
        self.whole, self.grid = System([model], like), model._grid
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

    def search(self) -> list[FixedPoint]:
        self._check_size()
        self.searcher.everywhere(self.typical)
        self.searcher.join([])  # descents may reach states that Newton's method missed
        points = self.graph.points
        chosen = [point for point in points if point.stable and self._unstable_directions(point) == 0]
        if len(chosen) < 2:
            chosen += [point for point in points if point.holds and not point.stable]
        if not chosen:
            raise StatesError(
                f"found no stable state among {len(self.graph.states())} fixed points; the model may "
                "oscillate, grow without bound or form a pattern. If it has stable states, give guesses"
            )
        return chosen

    def settle(self, names: Sequence[str] | None) -> list[FixedPoint]:
        assert self.given is not None
        chosen: list[FixedPoint] = []
        for row, point in enumerate(self.searcher.settle(self.given)):
            label = repr(names[row]) if names else str(row + 1)
            if point is None and self.searcher.wanders(self.given[row]):
                raise StatesError(
                    f"guess {label} leads to no stable state: the flow from it stays bounded and never "
                    "settles, so it is on a cycle or a chaotic attractor"
                )
            if point is None or (point.stable and self._unstable_directions(point)):
                raise StatesError(f"guess {label} leads to no stable state; move it closer to one")
            if names and point in chosen:
                raise StatesError(
                    f"guesses {names[chosen.index(point)]!r} and {label} lead to the same state"
                )
            chosen.append(point)
        return chosen

    def accept(self) -> list[FixedPoint]:
        assert self.given is not None
        given = self.given[None]
        (points,) = record(self.system, [self.graph], given, 0 * given, Scales(self.system, given))
        return [point for point in points if point]

    def connect(self, chosen: list[FixedPoint]) -> None:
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

    def report(self, names: dict[FixedPoint, str], saddles: bool) -> States:
        others = self.ordered(p for p in self.graph.points if saddles and p.isolated and p not in names)
        counts = {point: self._unstable_directions(point) for point in others}
        others = sorted((point for point in others if counts[point]), key=counts.__getitem__)
        stable = self.graph.states(list(names))
        gone = extinct(self.system, stable[None], self.searcher.totals)[0].any(-1).tolist()
        return States(
            dict(zip(names.values(), stable.repeat_interleave(self.repeats, -1), strict=True)),
            self.graph.states(others).repeat_interleave(self.repeats, -1),
            tuple(counts[point] for point in others),
            tuple(tuple(names[end] for end in names if point.descent_to(end)) for point in others),
            tuple(itertools.compress(names.values(), gone)),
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


def _given(model: Model, guesses: Any) -> tuple[list[str] | None, Tensor | None]:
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


def _size(model: Model) -> int:
    """The number of variables. A user's function does not state it, so the fewest that it takes count."""
    if model._size is not None:
        return model._size
    works = []
    for n in range(1, _LARGEST_PROBE + 1):
        try:
            model.drift(torch.ones((1, _LARGEST_PROBE + 3, n), dtype=torch.float64, device="cpu"))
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
