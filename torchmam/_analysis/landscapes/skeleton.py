"""The attractors and saddles that a landscape is built on."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from torchmam._analysis.landscapes import attractors as local
from torchmam._analysis.landscapes.curves import UNSETTLED, MeshField
from torchmam._analysis.landscapes.mesh import Grading, Stretch, bounds, widened, within
from torchmam._analysis.landscapes.space import Axes, PhaseSpace, may_vanish, nodes
from torchmam._analysis.states import States, stable_states
from torchmam._dynamics.contract import as_states
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._dynamics.roots import find_roots
from torchmam._errors import InputError, StatesError
from torchmam.models._base import Model

_SEARCH_CELLS = (0, 400, 96, 28)  # by the number of variables
_MOST_SEEDS = 2000
_MOST_ATTRACTORS = 24
_SAME = 1e-6  # of the box
_ON_ATTRACTOR = 1e-2  # of the hull
_NO_ATTRACTOR = "found no stable state or cycle in which every species is present, so there is no landscape"
# Of the least state. Cells must shrink towards zero to resolve x log x, unless it is taken out as entropy;
# cells that are too thin leave the slope across them to rounding.
_OFFSETS = (1e-3, 0.3)
_MARGIN = 0.3  # of the hull of the states, at each side of a default grid


def known_states(
    model: Model, guesses: Any, size: int, device: torch.device, *, optional: bool, example: Any = None
) -> States:
    """From guesses or a search. If `optional`, a search may fail, since a mesh will be searched too.

    `example` is a list of one state, which sets the conserved totals if no guess does.
    """
    if guesses is None and example is not None and model._conserved() is not None:
        return _no_states(len(example[0]), device)
    if guesses is not None or not optional:
        return stable_states(model, guesses, device=device)
    with contextlib.suppress(StatesError):
        found = stable_states(model, device=device)
        if model._size is not None or found.saddles.shape[-1] == size:
            return found
    if model._conserved() is not None and model._initial_state() is None:
        raise StatesError("the model conserves a total that its landscape depends on; give states to set it")
    return _no_states(model._size or size, device)


def _no_states(size: int, device: torch.device) -> States:
    return States({}, torch.zeros(0, size, dtype=torch.float64, device=device))


def anchor_of(model: Model, states: States, example: Any = None) -> Tensor:
    """A state with the right totals, size and device."""
    points = example or [state_of(attractor) for attractor in states.attractors.values()]
    typical = model._initial_state()
    anchor = points[0] if points else typical
    like = states.saddles
    return like.new_ones(like.shape[-1]) if anchor is None else anchor.detach().to(like)


class Skeleton:
    """The `states`, and any others in the `window`, a box. By default the window holds the states.

    Attributes:
        states, attractors: in one order, by name and with their local forms.
        absorbing: the states that attract, but in which a species has died out.
        saddles: `(K, d)`, the other fixed points.
        start: the index of the attractor that was asked for, if one was.
        gates: `(K, attractors)`, whether the flow leads from each saddle to each attractor.
    """

    def __init__(
        self, space: PhaseSpace, states: States, window: np.ndarray | None, purpose: str, start: Any = None
    ) -> None:
        self.space, self._purpose, self.warnings = space, purpose, list[str]()
        self.saddles = space.coordinates(states.saddles)
        joining = self.saddles[[len(set(sides)) > 1 for sides in states.connections]]
        self._given = window
        self._take(states)
        self._marks = joining
        origin = None if start is None or isinstance(start, str) else self._attractor_of(start)
        if window is None:
            if not self.attractors:
                raise StatesError(_NO_ATTRACTOR)
            self._marks = joining if len(joining) else self.saddles
        self.window = self._default_window() if window is None else window
        # Paths between the states swing out of their hull, however narrow the window is.
        self._room = self._default_window(0.0) if len(joining) and self.attractors else self.window
        self._search()
        self.start = None if start is None else self._index(start if origin is None else origin)

    @property
    def points(self) -> np.ndarray:
        """`(K, d)`: of the attractors, and of the saddles that matter."""
        return np.concatenate([self._marks, *(attractor.points for attractor in self.attractors)])

    @property
    def hull(self) -> np.ndarray:
        return bounds(self.window, self._room, self.points)

    def grading(self, box: np.ndarray, focus: np.ndarray | None = None) -> Grading:
        hull, stretches = self.hull, []
        offset = _OFFSETS[hasattr(self.space.model, "_kinetics")]
        for column, largest in zip(self.points.T, hull[1], strict=True) if self.space.positive else ():
            smallest = column[column > 1e-9 * largest].min(initial=largest)
            stretches.append(Stretch(smallest, largest, offset * smallest))
        return Grading(box, hull, self.window, tuple(stretches), focus)

    def flow(self, axes: Axes) -> MeshField:
        points = nodes(axes)
        drift = np.where(self.space.holds(points)[..., None], self.space.drift(points), np.nan)
        # Beside the edge of the domain a cell keeps the velocity of its corners within.
        gaps = ~np.isfinite(drift).all(-1)
        if gaps.any() and not gaps.all():
            distance, nearest = scipy.ndimage.distance_transform_edt(gaps, return_indices=True)
            drift = np.where((distance < 2)[..., None], drift[tuple(nearest)], np.nan)
        return MeshField(axes, drift, [attractor.seeds(axes)[0] for attractor in self.attractors])

    def _attractor_of(self, start: Any) -> np.ndarray:
        """A point of the attractor that `start` flows to, which is added if it is new."""
        model = self.space.model
        state = as_states(model, state_of(start), "start")
        try:
            (found,) = stable_states(model, [state.to(self.space.anchor)], saddles=False).attractors.values()
        except StatesError as error:
            raise StatesError(f"start must flow to an attractor, but {error}") from None
        point = self.space.coordinates(state_of(found))
        self._add([point])
        return point

    def _index(self, start: str | np.ndarray) -> int:
        if isinstance(start, str):
            if start not in self.states:
                raise StatesError(f"start={start} names no attractor; they are: {', '.join(self.states)}")
            return list(self.states).index(start)
        gaps = [
            abs((attractor.points - start) / np.ptp(self.hull, axis=0)).max(1).min()
            for attractor in self.attractors
        ]
        if min(gaps) > _ON_ATTRACTOR:
            raise StatesError("start flows to a state in which a species has died out, which no path leaves")
        return int(np.argmin(gaps))

    def _take(self, states: States) -> None:
        space, window = self.space, self._given
        points = {name: space.coordinates(state) for name, state in states.items()}
        extinct = [
            n for n, state in states.items() if n in states.absorbing or (space.positive and state.min() == 0)
        ]
        self.absorbing = {name: states[name] for name in extinct}
        self.saddles = np.vstack([self.saddles, *(points.pop(name) for name in extinct)])
        self.states = {name: state for name, state in states.attractors.items() if name not in extinct}
        paths = {name: space.coordinates(cycle.path) for name, cycle in states.cycles.items()}
        self.attractors = []
        if points or paths:
            everything = np.vstack([*points.values(), *paths.values()])
            space.require_noise(everything, self._purpose)
            length = np.ptp(
                np.vstack([everything, self.saddles, *([] if window is None else [window])]), axis=0
            )
            length = np.where(length > _SAME * length.max(), length, length.max() or 1.0)
            for point in points.values():
                own = np.minimum(length, point) if space.positive else length
                self.attractors.append(local.fixed_point(space, point, own))
            for name, path in paths.items():
                self.attractors.append(local.cycle(space, path, states.cycles[name].period))

    def _default_window(self, margin: float = _MARGIN) -> np.ndarray:
        """A variable in which the states hardly differ gets the width of the wells at the same height."""
        space, box = self.space, bounds(self.points)
        centres = np.array([attractor.points[0] for attractor in self.attractors])
        resting = [attractor for attractor in self.attractors if len(attractor.points) == 1]
        for attractor in resting:
            (centre,), (form,) = attractor.points, attractor.forms
            spread = np.sqrt(np.diag(np.linalg.inv(form)))
            distances = (abs(self.points - centre) / spread).max(1)
            alone = (
                (abs(centre) / spread).min() if space.positive else (abs(centre) / spread).max()
            ) or 1 / spread.max()
            reach = 0.5 * spread * min(distances[distances > 0], default=2 * alone)
            reach = np.minimum(reach, 0.5 * centre) if space.positive else reach
            narrow = np.ptp(box, axis=0) < reach
            box = bounds(box, np.where(narrow, centre + np.array([[-1], [1]]) * reach, centres[0]))
        widths = np.ptp(box, axis=0)
        flat = (widths <= _SAME * widths.max()) & (not resting)  # a cycle in a plane
        return widened(space, box + np.array([[-1], [1]]) * flat * 0.25 * widths.max(), margin)

    def _search(self) -> None:
        """Newton's method from each cell in which the drift may vanish, then the flow from every node."""
        space, box = self.space, widened(self.space, self.hull, 0.1)
        axes = self.grading(box).axes(_SEARCH_CELLS[space.size])
        points = nodes(axes)
        seeds = points[may_vanish(space.drift(points), 2) & space.holds(points)]
        guesses = []
        if len(seeds):
            seeds = space.states(seeds[:: 1 + len(seeds) // _MOST_SEEDS])
            totals = None if space.whole.laws is None else (space.whole.laws @ space.anchor)[None, None]
            ends, errors = find_roots(space.whole, seeds[None], totals, steps=20)
            known = np.vstack([self.points, self.saddles])
            roots = space.coordinates(ends[0, errors[0].isfinite().all(-1)])
            for root in roots[within(box, roots)]:
                if (abs(known - root) > _SAME * np.ptp(box, axis=0)).any(1).all():
                    known = np.vstack([known, root])
                    rates = np.linalg.eigvals(np.nan_to_num(space.linearised(root[None])[1][0]))
                    if rates.real.max() < -1e-9 * abs(rates).max():
                        guesses.append(root)
                    elif abs(rates).min() > 1e-9 * abs(rates).max():
                        self.saddles = np.vstack([self.saddles, root])
        self._add(guesses)
        while space.size > 1:
            labels = (flow := self.flow(axes)).fill(np.arange(points[..., 0].size))
            unsettled = np.pad(labels == UNSETTLED, 1)
            depth = scipy.ndimage.distance_transform_cdt(unsettled)[(slice(1, -1),) * space.size]
            if depth.max() < 2:  # a separatrix, but no basin
                break
            count = len(self.attractors) + len(self.absorbing)
            guess = points.reshape(-1, space.size)[depth.argmax()]
            try:
                self._add([guess])
            except StatesError:
                place = ", ".join(f"{value:.4g}" for value in guess)
                self.warnings.append(
                    f"the flow from ({place}) reaches no fixed point or cycle; a chaotic or very weak "
                    "attractor has no well of its own in this landscape"
                )
            if len(self.attractors) + len(self.absorbing) == count:
                break
        if not self.attractors:
            raise StatesError(_NO_ATTRACTOR)
        self.gates = np.zeros((len(self.saddles), len(self.attractors)), bool)
        if space.size > 1:
            self._find_gates(flow, box)

    def _find_gates(self, flow: MeshField, box: np.ndarray) -> None:
        for row in np.flatnonzero(within(box, self.saddles)):
            saddle = self.saddles[row]
            rates, modes = np.linalg.eig(np.nan_to_num(self.space.linearised(saddle[None])[1][0]))
            if (rates.real > 0).sum() == 1:
                cell = np.array(
                    [np.interp(x, a, np.gradient(a)) for x, a in zip(saddle, flow.axes, strict=True)]
                )
                step = modes[:, rates.real.argmax()].real
                labels = flow.labels(saddle + np.array([[-1], [1]]) * step / abs(step / cell).max())
                self.gates[row, labels[labels > 0] - 1] = True
        self._marks = np.vstack([self._marks, self.saddles[self.gates.sum(1) > 1]])

    def _add(self, guesses: list[np.ndarray]) -> None:
        if not guesses:
            return
        known = [state_of(state) for state in self.states.values()]
        if len(known) + len(guesses) > _MOST_ATTRACTORS:
            raise InputError(f"the grid holds over {_MOST_ATTRACTORS} attractors; choose a smaller one")
        points = [*known, *self.absorbing.values(), *self.space.states(np.array(guesses))]
        found = stable_states(self.space.model, points, saddles=False)
        if len(found.attractors) > len(known) + len(self.absorbing):  # or else the user's names stay
            self._take(found)


def state_of(attractor: Any) -> Tensor:
    return attractor.path[0] if isinstance(attractor, LimitCycle) else attractor
