"""The box and the grids on which a question at finite noise is answered, and the errors that they leave."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmam._analysis.landscapes import chains
from torchmam._analysis.landscapes.chains import Chain
from torchmam._analysis.landscapes.markov import without_traps
from torchmam._analysis.landscapes.mesh import bounds, widened
from torchmam._analysis.landscapes.skeleton import anchor_of, known_states
from torchmam._analysis.landscapes.space import (
    Axes,
    PhaseSpace,
    as_axes,
    count_axes,
    even_axes,
    free_variables,
    require_few,
    window_of,
)
from torchmam._analysis.laws.result import as_noise
from torchmam._checks import as_device, as_number
from torchmam._deadline import OUT_OF_TIME, OutOfTime, out_of_time
from torchmam._dynamics.contract import as_model
from torchmam._errors import InputError
from torchmam.models._base import Model

# By the number of variables. The limits are where SuperLU takes about ten seconds.
_CELLS: tuple[tuple[int, ...], ...] = (
    (),
    (256, 512, 1024, 4096, 16384),
    (48, 72, 108, 162, 243, 364, 546),
    (16, 21, 28, 37, 48),
)
_MOST_STATES = (0, 5_000_000, 1_000_000, 200_000)
_POINTS = (0, 401, 129, 33)

_SWING = 0.2  # of the distance to the farthest state
_DEVIATIONS = (3.5, 6.0)  # around each stable state, that a default grid shows
_MARGIN = 0.12  # of a box, at each side: beyond the grid at first, and then at each enlargement
_ENLARGEMENTS = 8
_CHANCE = 0.05
_TRUNCATION = 0.1  # of the tolerance
_LONE_MOLECULES = 6  # that a lattice has room for beyond its box, where fluctuations are not Gaussian
_PURPOSE = "an exact answer at finite noise"

Fields = dict[str, np.ndarray]


class Answer(NamedTuple):
    """Arrays on the reported grid. Those in `smooth` converge in second order, and are extrapolated."""

    smooth: Fields
    other: Fields


class Estimate(NamedTuple):
    answer: Answer
    grid_errors: Fields
    truncation_errors: Fields


class Domain:
    """A model at one noise. `show` fixes the grid that is reported, and `solve` the box and the mesh."""

    def __init__(
        self,
        model: Model,
        noise: Any,
        size: Any,
        grid: Any,
        guesses: Any,
        variables: Any,
        tolerance: Any,
        device: str | torch.device | None,
        *,
        needs_states: bool,
        example: Any = None,
    ) -> None:
        """`example` is a list of one state, which shows the number of variables and the totals."""
        noises = as_noise(noise, size)
        if noises.numel() != 1:
            raise InputError("give one noise or size; for several, call once for each")
        self.noise, self.tolerance = noises.item(), as_number(tolerance, "tolerance", above=0)
        count = free_variables(as_model(model), count_axes(grid), example if guesses is None else guesses)
        require_few(model, count, _PURPOSE)
        self.states = known_states(
            model, guesses, count, as_device(device), optional=not needs_states, example=example
        )
        self.space = PhaseSpace(model, anchor_of(model, self.states, example), variables)
        self.is_lattice = hasattr(model, "_kinetics")
        self._given = None if grid is None else as_axes(grid, count)

    def show(self, *marks: np.ndarray) -> None:
        """The box will hold the `marks (K, d)` too. The first of them, if any, sets the chain's class."""
        space, states = self.space, self.states
        living = [
            space.coordinates(state)[None] for name, state in states.items() if name not in states.absorbing
        ]
        paths = [space.coordinates(cycle.path) for cycle in states.cycles.values()]
        given = [] if self._given is None else [window_of(space, self._given)]
        self.wells = np.vstack(
            [*(part[:1] for part in (*marks, *living, *paths)), *(box.mean(0) for box in given)]
            or [space.coordinates(space.anchor)]
        )
        if not self.is_lattice:
            if not space.is_diffusion(self.wells):
                raise InputError(
                    f"{_PURPOSE} needs a diffusion or a ReactionNetwork: H alone does not give the jumps"
                )
            space.require_noise(self.wells, _PURPOSE)
        spreads = [point + self._reach(point, self.wells) * [[-1], [1]] for point in living]
        joining = space.coordinates(states.saddles)[[len(set(sides)) > 1 for sides in states.connections]]
        hull = bounds(self.wells, joining, *marks, *paths, *given, *spreads).clip(*space.limits)
        widths = np.ptp(hull, axis=0)
        self._hull = hull + (widths == 0) * (widths.max() or 1.0) * np.array([[-0.5], [0.5]])
        window = given[0] if given else widened(space, self._hull, _MARGIN)
        self.grid: Axes = self._given or even_axes(window, _POINTS[space.size])
        if self.is_lattice:
            self._check_size(window)
            self.grid = chains.master_equation(space, window, self.noise).axes

    def solve(self, question: Callable[[Chain, np.ndarray], Answer], judged: str) -> Estimate:
        """The box grows, and then the mesh is refined, until `smooth[judged]` is within the tolerance."""
        space, levels = self.space, _CELLS[self.space.size]

        def answer(box: np.ndarray, cells: np.ndarray | int) -> Answer:
            chain = self._chain(box, cells)
            wells = chain.nearest(self.wells)
            if self.is_lattice:
                counts = space.states(chain.points).cpu().numpy() / chains.molecule(space, self.noise)
                chain = without_traps(chain, wells, (counts < 1.5).any(1))
            return question(chain, wells)

        box = widened(space, bounds(self._hull, self._window), _MARGIN)
        found = None
        for attempt in range(_ENLARGEMENTS):
            # The larger box has the same nodes and more, so that the error of the mesh cancels.
            spacing = np.ptp(box, axis=0) / levels[1]
            added = np.floor(abs(widened(space, box, _MARGIN) - box) / spacing + 0.5).astype(int)
            larger = (box + added * spacing * [[-1], [1]]).clip(*space.limits)
            if self.is_lattice:
                unit = chains.molecule(space, self.noise)[space.kept]
                larger = (widened(space, box, _MARGIN) + _LONE_MOLECULES * unit * [[-1], [1]]).clip(
                    *space.limits
                )
                if attempt and self._states(larger) > _MOST_STATES[space.size]:
                    break
            inner = found if self.is_lattice and found is not None else answer(box, levels[1])
            found = inner if (larger == box).all() else answer(larger, levels[1] + added.sum(0))
            truncation = {name: 2 * _gap(found.smooth[name], part) for name, part in inner.smooth.items()}
            if truncation[judged].max() <= _TRUNCATION * self.tolerance or attempt == _ENLARGEMENTS - 1:
                break
            box = larger
        assert found is not None
        if self.is_lattice:
            return Estimate(found, {name: 0 * error for name, error in truncation.items()}, truncation)
        coarse, best, errors = answer(box, levels[0]), None, Fields()
        for before, cells in itertools.pairwise(levels):
            try:
                fine = inner if cells == levels[1] else answer(box, cells)
            except OutOfTime:
                break
            steps = {
                name: np.nan_to_num(part - coarse.smooth[name], nan=0.0, posinf=0.0, neginf=0.0)
                / ((cells / before) ** 2 - 1)
                for name, part in fine.smooth.items()
            }
            coarse, last, best = fine, best, {name: fine.smooth[name] + step for name, step in steps.items()}
            errors = errors or {name: np.full_like(step, np.inf) for name, step in steps.items()}
            if last is not None:
                # Two extrapolations may agree by chance, so a share of the last correction counts too.
                errors = {
                    name: _gap(part, last[name]) + _CHANCE * abs(steps[name]) for name, part in best.items()
                }
                if errors[judged].max() <= self.tolerance:
                    break
        assert best is not None
        return Estimate(Answer(best, fine.other), errors, truncation)

    def doubts(self, what: str, grid_error: float, truncation_error: float) -> list[str]:
        doubts = [OUT_OF_TIME] if out_of_time() and not grid_error <= self.tolerance else []
        if not (doubts or grid_error <= self.tolerance):
            doubts.append(
                f"the finest mesh leaves {what} uncertain by {grid_error:.1e} of itself; a smaller grid or "
                "more noise lowers that, and at small noise the asymptotic laws take over"
            )
        if not truncation_error <= self.tolerance:
            doubts.append(
                f"{what} still changes by {truncation_error:.1e} of itself as the box grows; the system may "
                "escape to infinity, or have heavy tails"
            )
        return doubts

    def _reach(self, point: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Around a stable state `(1, d)`. Where the others are far, so may the paths to them swing."""
        deviation = np.sqrt(self.noise * np.diag(self.space.covariance(point[0])))
        return deviation * np.clip(_SWING * (abs(others - point) / deviation).max(), *_DEVIATIONS)

    @property
    def _window(self) -> np.ndarray:
        return np.array([[axis.min(), axis.max()] for axis in self.grid]).T.clip(*self.space.limits)

    def _chain(self, box: np.ndarray, cells: np.ndarray | int) -> Chain:
        if self.is_lattice:
            self._check_size(box)
            return chains.master_equation(self.space, box, self.noise)
        counts = np.broadcast_to(cells, self.space.size)
        axes = tuple(
            np.linspace(low, high, 2 * n + 1)[1::2] for low, high, n in zip(*box, counts, strict=True)
        )
        return chains.fokker_planck(self.space, axes, self.noise)

    def _states(self, box: np.ndarray) -> float:
        return float(
            np.prod(np.ptp(box, axis=0) / chains.molecule(self.space, self.noise)[self.space.kept] + 1)
        )

    def _check_size(self, box: np.ndarray) -> None:
        if (count := self._states(box)) > 2 * _MOST_STATES[self.space.size]:
            raise InputError(
                f"at size {1 / self.noise:g} the lattice has {count:.1e} states, and may have "
                f"{2 * _MOST_STATES[self.space.size]:.0e}; lower the size, "
                "or use transition_rate and quasipotential"
            )


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where either has underflowed, there is nothing to compare."""
    return np.nan_to_num(abs(first - second), nan=0.0, posinf=0.0)
