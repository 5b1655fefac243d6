"""The string method for a batch of problems."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._checks import as_number
from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.curves import arclength, fractions, interpolate, move_ends
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import covariance, polish, spectrum, unstable_count
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._routes.inputs import checked
from torchmam._solvers.problem import Callback, Guess, Problem, Progress
from torchmam._solvers.starts import cold_starts
from torchmam._solvers.string.refine import Orbit, connect, refine
from torchmam._solvers.string.relaxation import respace
from torchmam._solvers.string.report import Pair, unsolved
from torchmam._solvers.string.search import find_exits

_LARGEST = 1024  # variables: Jacobians are dense
_BATCH_ENTRIES = 2**25  # of the Jacobians held at once
_POINTS = (25, 97)  # the second is for strings that miss a saddle
_ROUGH = 0.02  # of the scale: how far an end may lie from its fixed point
_NO_ORBIT = (
    "found no orbit that joins the ends: the flow from the saddles leads elsewhere, or the basins are not "
    "parted by a fixed point; pass a path as initial="
)


def solve_strings(
    problems: Sequence[Problem], tolerance: float | None = None, callback: Callback | None = None
) -> list[Pair]:
    """Each problem's orbit, from start to end and back. A member that fails is not `converged`."""
    if not problems:
        return []
    tolerance = 1e-4 if tolerance is None else as_number(tolerance, "tolerance")
    if not 1e-6 <= tolerance < 1:
        raise InputError(f"tolerance is relative, and must be at least 1e-06 and below 1, not {tolerance:g}")
    problems = [checked(problem) for problem in problems]
    size = len(problems[0].start)
    if size > _LARGEST:
        raise InputError(
            f"the string method takes at most {_LARGEST} variables, not {size}; coarsen the grid"
        )
    began, share = time.perf_counter(), max(1, _BATCH_ENTRIES // (3 * _POINTS[-1] * size**2))
    pairs: list[Pair] = []
    with torch.no_grad():
        for first in range(0, len(problems), share):
            pairs += _Strings(problems[first : first + share], callback).solve(tolerance)
    seconds = (time.perf_counter() - began) / (2 * len(problems))
    return [
        (dataclasses.replace(a, seconds=seconds), dataclasses.replace(b, seconds=seconds)) for a, b in pairs
    ]


class _Strings:
    """One batch, with its ends `(B, 2, m)` polished and in the coordinates of a chart."""

    def __init__(self, problems: Sequence[Problem], callback: Callback | None) -> None:
        self.problems, self.callback, self.steps = problems, callback, 0
        states = torch.stack([torch.stack([problem.start, problem.end]) for problem in problems]).detach()
        self.system = System([problem.model for problem in problems], states[0, 0])
        check_hamiltonian(self.system, *states.unbind(1))
        self.chart = chart = chart_for(self.system, states, self.system.model._conserved())
        rough = chart.coordinates(states)
        if ((chart.state(rough) - states).abs().amax((1, 2)) > 1e-5 * states.abs().amax((1, 2))).any():
            raise InputError("start and end differ in a conserved total, so no orbit joins them")
        if (rough[:, 0] == rough[:, 1]).all(-1).any():
            raise InputError("start and end are the same state")
        self.scale = _scale(chart, rough)
        self.ends = _polished(chart, rough, self.scale.unsqueeze(1))
        self.attracts = unstable_count(spectrum(linearise(chart, self.ends)[1])) == 0
        self.latest = list(chart.state(self.ends))
        self.orbits: list[Orbit] = []

    def solve(self, tolerance: float) -> list[Pair]:
        waiting = list(range(len(self.problems)))
        for points in _POINTS:
            patient = points > _POINTS[0]
            starts = [
                (member, string) for member in waiting for string in self._starts(member, points, patient)
            ]
            members, strings = [member for member, _ in starts], torch.stack([string for _, string in starts])
            exits = find_exits(
                self.chart, members, strings, self.scale, self.attracts, patient=patient, report=self._moved
            )
            self.orbits += connect(self.chart, exits, self.ends, self.scale)
            waiting = [member for member in waiting if self._best(member) is None]
            if not waiting:
                break
        refine(self.chart, self.orbits, self.ends, tolerance, lambda: self._report("orbit"))
        pairs = [self._best(row) or unsolved(path, _NO_ORBIT) for row, path in enumerate(self.latest)]
        return [
            (dataclasses.replace(a, steps=self.steps), dataclasses.replace(b, steps=self.steps))
            for a, b in pairs
        ]

    def _starts(self, member: int, points: int, explore: bool) -> Tensor:
        """`(K, points, m)`."""
        problem, chart, ends = self.problems[member], self.chart.select([member]), self.ends[member]
        start, end = chart.state(ends[None]).unbind(1)
        paths = [
            interpolate(guess.path, arclength(guess.path), fractions(4 * points, ends))
            for guess in problem.guesses
        ]
        if explore or problem.explore or not paths:
            paths += cold_starts(self.system.select([member]), start, end, 4 * points)[0].unbind()
        strings = move_ends(
            chart.coordinates(torch.stack(paths)), *ends.unsqueeze(1).expand(-1, len(paths), -1)
        )
        return respace(self.chart.select([member] * len(paths)), strings, self.scale[member], points)

    def _best(self, member: int) -> Pair | None:
        own = [orbit for orbit in self.orbits if orbit.member == member]
        return min(own, key=lambda orbit: orbit.rank).results if own else None

    def _moved(self, members: Sequence[int], strings: Tensor) -> None:
        for member, path in zip(members, self.chart.select(members).state(strings), strict=True):
            self.latest[member] = path
        self._report("string")

    def _report(self, stage: str) -> None:
        self.steps += 1
        if self.callback is None:
            return
        best = [self._best(row) or unsolved(path, "") for row, path in enumerate(self.latest)]
        action = tuple(forward.action.item() for forward, _ in best)
        energy, unknown = tuple(forward.max_hamiltonian for forward, _ in best), (math.nan,) * len(best)
        guesses = [[Guess(forward.path)] for forward, _ in best]
        self.callback(Progress(stage, self.steps, action, unknown, energy, unknown, lambda: guesses))


def _scale(chart: Chart, ends: Tensor) -> Tensor:
    """`(B, m)`: how far each variable may move, from its fluctuations, so that units do not matter."""
    noise, jacobian = (block.nan_to_num(0.0, 0.0, 0.0) for block in linearise(chart, ends))
    variance = covariance(jacobian, noise, spectrum(jacobian)).diagonal(dim1=-2, dim2=-1)
    spread, move = (
        variance.nan_to_num(0.0, 0.0, 0.0).mean(1).clamp_min(0).sqrt(),
        ends.diff(dim=1)[:, 0].abs(),
    )
    deviations = torch.where(spread > 0, move / spread, 0.0).amax(-1, keepdim=True)
    scale = torch.maximum(spread * deviations, move)
    scale = torch.where(scale > 0, scale, move.amax(-1, keepdim=True))
    return scale if chart.logs is None else torch.where(chart.logs > 0, move.clamp_min(1), scale)


def _polished(chart: Chart, rough: Tensor, scale: Tensor) -> Tensor:
    ends, settled = polish(chart, rough, scale)
    near = settled & (((ends - rough) / scale).abs().amax(-1) < _ROUGH)
    for name, fine in zip(("start", "end"), near.all(0).tolist(), strict=True):
        if not fine:
            raise InputError(
                f"{name} is not a fixed point of the drift, and an orbit joins only those; "
                "find them with torchmam.stable_states"
            )
    return ends
