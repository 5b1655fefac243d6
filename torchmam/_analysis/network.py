"""Many stable states: the quasipotentials between them, and the jump process that they define."""

from __future__ import annotations

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis import jumps
from torchmam._analysis.diagrams.results import Rows, Sample, SampleCallback
from torchmam._analysis.laws.ends import DetourError, NoLawError
from torchmam._analysis.laws.law import rate_along, rate_tolerance, require_law, without_law
from torchmam._analysis.laws.result import Rate
from torchmam._analysis.state_search import NoTransitionError
from torchmam._analysis.states import Attractor, States, stable_states, state_of
from torchmam._checks import as_number
from torchmam._deadline import OUT_OF_TIME, OutOfTime, out_of_time, time_limited
from torchmam._errors import ConvergenceError, StatesError
from torchmam._numerics.graphs import ShortestPaths
from torchmam._problem.inputs import pose
from torchmam._problem.result import Result
from torchmam._routes.methods.base import Solver
from torchmam._routes.solve import solve
from torchmam.models._base import Model

Jump = tuple[int, int]  # from one state to another, by their rows

_ALL_PAIRS = 6  # with more states, only those that a saddle joins are tried, if that connects them all
_BATCH = 32
_MARGIN = 1e-3  # of the largest action: within this, a jump ties with those that would replace it


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class StateNetwork:
    """Jumps between stable states, at rates `exp(-action / noise)`, where `noise` is eps or 1 / Omega.

    Unless `rates` were asked for there are no prefactors, and a logarithm is right only up to a term that
    stays bounded as the noise falls.

    Attributes:
        states: by name, in the order of the rows and columns. Some may be cycles.
        action, error_estimate: `(N, N)`, from row to column; infinite between basins that are not adjacent.
        pairs, results: the names of each adjacent start and end, and its path.
        rates: the `Rate` of each pair, if they were asked for.
        converged: whether every solve did; `message` names those that did not. A jump with no known
            prefactor is left out, if it is too rare to count in any weight or passage time.
    """

    states: Mapping[str, Attractor]
    action: Tensor
    error_estimate: Tensor
    pairs: tuple[tuple[str, str], ...]
    results: tuple[Result, ...]
    converged: bool
    message: str = ""
    seconds: float = 0.0
    rates: tuple[Rate, ...] = ()

    @property
    def potential(self) -> Tensor:
        """`(N,)`: each state's weight goes as `exp(-potential / noise)`. It is NaN if time ran out."""
        if any(result._cut_off for result in self.results):
            return torch.full_like(self.action[0], math.nan)
        return 0.0 - self.action.new_tensor(jumps.log_weights(-self.action.cpu().numpy(), np.maximum))

    @property
    def stable_phases(self) -> tuple[str, ...]:
        """The state of lowest potential, with any others that equal it within the error."""
        finite = self.action.nan_to_num(posinf=0.0)
        margin = 2 * (self.error_estimate + 1e-12 * finite).amax(1).sum().item()
        return tuple(
            name for name, v in zip(self.states, self.potential.tolist(), strict=True) if v <= margin
        )

    def log_rates(self, noise: float) -> Tensor:
        """`(N, N)`, from row to column, with minus infinity on the diagonal. A failed `Rate` is NaN."""
        logs = (-self.action / as_number(noise, "noise", above=0)).fill_diagonal_(-math.inf)
        names = list(self.states)
        for (start, end), rate in zip(self.pairs, self.rates, strict=False):
            logs[names.index(start), names.index(end)] = rate.log(noise) if rate.converged else math.nan
        return logs

    def log_weights(self, noise: float) -> Tensor:
        """`(N,)`: the logarithm of the stationary distribution."""
        return self._apply(jumps.log_weights, noise)

    def log_passage_times(self, noise: float) -> Tensor:
        """`(N, N)`: the logarithm of the mean time to first reach the column's state from the row's."""
        return self._apply(jumps.log_passage_times, noise)

    def table(self) -> Rows:
        """One row for each adjacent pair."""
        rows: Rows = [
            {"start": start, "end": end, "action": result.action.item()}
            | {"error_estimate": result.error_estimate, "converged": result.converged}
            for (start, end), result in zip(self.pairs, self.results, strict=True)
        ]
        for row, rate in zip(rows, self.rates, strict=False):
            row |= {
                "prefactor": rate.prefactor.item(),
                "power": rate.power,
                "prefactor_error": rate.error_estimate,
            }
        return rows

    def _apply(self, function: Callable[[np.ndarray], np.ndarray], noise: float) -> Tensor:
        logs = self.log_rates(noise).cpu().numpy()
        if not self.converged and np.isnan(logs).any():
            raise ConvergenceError(self.message, self)
        return self.action.new_tensor(function(np.where(np.isnan(logs), -np.inf, logs)))

    def __repr__(self) -> str:
        return (
            f"StateNetwork(states={list(self.states)}, pairs={len(self.pairs)}, converged={self.converged})"
        )


@time_limited
def state_network(
    model: Model,
    *,
    states: Any = None,
    tolerance: float | None = None,
    solver: Solver | str | None = None,
    device: str | torch.device | None = None,
    callback: SampleCallback | None = None,
    rates: bool | float = False,
    max_seconds: float | None = None,
) -> StateNetwork:
    """The quasipotentials between all adjacent basins. The arguments are those of `scan`.

    Two basins are adjacent if a saddle joins them, or if a path between them is cheaper than any that stops
    at a third state. A solve that fails does not raise: the network is then not `converged`.
    With `rates`, the jumps have their prefactors, and so do the weights and passage times.
    After `max_seconds` it holds the paths so far, and `minimize_action` goes on from each as `initial`.
    """
    began, fineness = time.perf_counter(), rate_tolerance(rates)
    found = stable_states(model, states, device=device)
    names, points = list(found.attractors), list(found.attractors.values())
    if len(names) < 2:
        raise NoTransitionError(
            "the model has only one stable state at these parameters, so there are no jumps"
        )

    if fineness:
        require_law(model, state_of(points[0]))

    def solved(ends: list[tuple[Any, Any]]) -> list[Result]:
        with torch.no_grad():
            return solve([pose(model, start, end) for start, end in ends], solver, tolerance)

    gates = _gates(found)
    couples = _couples(len(names), gates)
    results: dict[Jump, Result] = {}
    for first in range(0, len(couples), _BATCH):
        batch = [pair for i, j in couples[first : first + _BATCH] for pair in ((i, j), (j, i))]
        results |= dict(zip(batch, solved([(points[i], points[j]) for i, j in batch]), strict=True))
        if callback is not None:
            for done, (i, j) in enumerate(batch[::2], first + 1):
                callback(_sample(results[i, j], results[j, i], done, len(couples)))
    detours = [pair for pair in _detours(results, len(names)) if results[pair].converged or not out_of_time()]
    # Where the cheapest way is round by a third state, a saddle between the two still gives a direct jump.
    climbs = [(pair, saddle) for pair in detours for saddle in gates.get(pair, ())]
    routes = {pair: [result] for pair, result in results.items() if pair not in detours}
    for (pair, _), result in zip(climbs, solved([(points[i], s) for (i, _), s in climbs]), strict=True):
        routes.setdefault(pair, []).append(result)
    for own in routes.values():  # a climb that was cut off may be the lowest
        own[:] = [route for route in own if not route.converged and out_of_time()] or own
    results = {pair: min(routes[pair], key=lambda r: r.action.item()) for pair in sorted(routes)}
    laws = {pair: _rate(model, routes[pair], fineness, pair in detours) for pair in results if fineness}
    network = assembled(found.attractors, results, laws)
    onward = "; minimize_action goes on from any of results as initial" * (OUT_OF_TIME in network.message)
    return dataclasses.replace(network, message=network.message + onward, seconds=time.perf_counter() - began)


def _rate(model: Model, routes: list[Result], tolerance: float, to_saddles: bool) -> Rate:
    try:
        return rate_along(model, routes, tolerance, onward=True)
    except (NoLawError, OutOfTime) as error:
        rate = without_law(min(routes, key=lambda route: route.action.item()), str(error) or OUT_OF_TIME)
        if to_saddles and isinstance(error, DetourError):  # the jumps through the third state hold this flux
            return dataclasses.replace(rate, prefactor=0 * rate.action, error_estimate=0.0, converged=True)
        return rate


def _sample(up: Result, down: Result, done: int, total: int) -> Sample:
    status = "converged" if up.converged and down.converged else "failed"
    return Sample({}, (up.action.item(), down.action.item()), status, done, total)


def _gates(states: States) -> dict[Jump, list[Tensor]]:
    """The saddles with one unstable direction that join each pair of states."""
    gates: dict[Jump, list[Tensor]] = {}
    names = list(states.attractors)
    for saddle, count, sides in zip(
        states.saddles, states.unstable_directions, states.connections, strict=True
    ):
        for start, end in itertools.permutations(sides if count == 1 else (), 2):
            gates.setdefault((names.index(start), names.index(end)), []).append(saddle)
    return gates


def _couples(count: int, gates: Mapping[Jump, Any]) -> list[Jump]:
    couples = list(itertools.combinations(range(count), 2))
    joined = {0}
    for _ in range(count):
        joined |= {j for i, j in gates if i in joined}
    if count <= _ALL_PAIRS or len(joined) < count:
        return couples
    return [couple for couple in couples if couple in gates]


def _detours(results: Mapping[Jump, Result], count: int) -> list[Jump]:
    """The pairs for which stopping at a third state costs no more than the path found."""
    cost = np.full((count, count), np.inf)
    for pair, result in results.items():
        cost[pair] = result.action.item() - 3 * result.error_estimate if result.converged else np.inf
    cost = ShortestPaths(cost).distances
    np.fill_diagonal(cost, np.inf)
    around = {(i, j): (cost[i] + cost[:, j]).min() for i, j in results}
    return [pair for pair, other in around.items() if other < np.inf and not _at_most(results[pair]) < other]


def _at_most(result: Result) -> float:
    """A failed solve's action is still that of a path, so it counts if it is clearly lower."""
    action = result.action.item()
    return action + (3 * result.error_estimate + 1e-9 * action if result.converged else 1e-2 * action)


def _negligible(action: np.ndarray, pairs: list[Jump]) -> bool:
    """Whether no weight or passage time changes its exponent without these jumps, or ties with them."""
    cheaper, without, largest = action.copy(), action.copy(), action[np.isfinite(action)].max()
    for pair in pairs:
        cheaper[pair], without[pair] = action[pair] - _MARGIN * largest, np.inf
    noise = _MARGIN**2 * largest  # at which prefactors and counts of routes are lost in the margin
    try:
        return all(
            np.allclose(function(-cheaper / noise), function(-without / noise), 0, 0.1 / _MARGIN)
            for function in (jumps.log_weights, jumps.log_passage_times)
        )
    except StatesError:
        return False


def _impossible(result: Result) -> bool:
    return result.converged and result.action.item() == math.inf


def assembled(
    states: Mapping[str, Attractor], results: Mapping[Jump, Result], rates: Mapping[Jump, Rate]
) -> StateNetwork:
    names, results = list(states), {pair: r for pair, r in results.items() if not _impossible(r)}
    rates = {pair: rates[pair] for pair in results if rates}
    action = state_of(states[names[0]]).new_full((len(names), len(names)), math.inf).fill_diagonal_(0.0)
    error = torch.zeros_like(action)
    for pair, result in results.items():
        action[pair], error[pair] = result.action, result.error_estimate
    failures = [f"{names[i]} to {names[j]} {r.message}" for (i, j), r in results.items() if not r.converged]
    lawless = [pair for pair, rate in rates.items() if not rate.converged]
    if lawless and not failures and not _negligible(action.cpu().numpy(), lawless):
        failures = [f"{names[i]} to {names[j]} has no rate: {rates[i, j].message}" for i, j in lawless]
    return StateNetwork(
        rates=tuple(rates.values()),
        states=dict(states),
        action=action,
        error_estimate=error,
        pairs=tuple((names[i], names[j]) for i, j in results),
        results=tuple(results.values()),
        converged=not failures,
        message="; ".join(failures),
    )
