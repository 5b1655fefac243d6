"""Which transitions a run is about, and the saved paths that they start from."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmam._analysis.diagrams.results import CriticalValue
from torchmam._analysis.state_search import NoTransitionError
from torchmam._analysis.states import Attractor, attractors_from
from torchmam._app.job import Job, Pair
from torchmam._app.settings import user_path
from torchmam._display import brief
from torchmam._dynamics.contract import as_states
from torchmam._errors import InputError, StatesError
from torchmam._problem import inputs
from torchmam._problem.problem import Problem
from torchmam._problem.result import Result, Results
from torchmam._storage.runs import Run
from torchmam._storage.store import load


def choose_ends(job: Job, *, cycles: bool = False) -> tuple[dict[str, Any], list[Pair]]:
    """The named states, and the pairs to join: low to high first. An end left out is each other state."""
    given = {"start": job.settings.start, "end": job.settings.end}
    explicit = {role: _vector(job, value, role) for role, value in given.items() if _is_vector(value)}
    stable = {} if len(explicit) == 2 else _attractors(job, 2 - len(explicit), cycles)
    names = [
        [role] if role in explicit else list(stable) if value is None else [_known(value, role, stable)]
        for role, value in given.items()
    ]
    if None not in given.values():
        return {**stable, **explicit}, [(names[0][0], names[1][0])]
    states: dict[str, Any] = {**stable, **explicit}
    order = list(states)
    pairs = [(start, end) for start, end in itertools.product(*names) if start != end]
    if not pairs:
        raise NoTransitionError(
            f"the model has only one stable state at these parameters, {brief(states[order[0]])}, so there "
            "is no transition; change the parameters, or give end= for a path to another point"
        )
    return states, sorted(pairs, key=lambda pair: (sorted(map(order.index, pair)), order.index(pair[0])))


def choose_start(job: Job, *, cycles: bool = False) -> tuple[dict[str, Any], str]:
    """The named states, and the one to start from: the lowest by default."""
    start = job.settings.start
    if _is_vector(start):
        return {"start": _vector(job, start, "start")}, "start"
    stable = _attractors(job, 1, cycles)
    return stable, next(iter(stable)) if start is None else _known(start, "start", stable)


def pose(job: Job, states: Mapping[str, Attractor], pairs: list[Pair]) -> list[Problem]:
    """A problem for each pair. A saved path goes to the pair of its name, or else to the nearest one."""
    cold = {(a, b): inputs.pose(job.model, states[a], states[b], job.settings.duration) for a, b in pairs}
    problems = dict(cold)
    saved = _saved(job.settings.initial)
    named = {pair: result for pair, result in saved.items() if pair in cold}
    for name, result in (named or saved).items():
        warm = {
            pair: inputs.checked(problem.starting_from(result._as_guess())) for pair, problem in cold.items()
        }
        pair = name if named else min(warm, key=lambda pair: _gap(warm[pair]))
        if not problems[pair].guesses or _gap(warm[pair]) < _gap(problems[pair]):
            problems[pair] = warm[pair]
    return list(problems.values())


def _attractors(job: Job, needed: int, cycles: bool) -> dict[str, Attractor]:
    """A task that takes no `cycles` must still not say that the model has none."""
    found, error = attractors_from(job.model, job.settings.guesses, job.device, cycles=cycles)
    if not cycles and (error or len(found) < needed):
        wider = attractors_from(job.model, job.settings.guesses, job.device)[0]
        if periodic := [name for name, state in wider.items() if not isinstance(state, Tensor)]:
            raise InputError(
                f"task={job.settings.task['name']} takes only points, and the attractor {periodic[0]!r} is "
                "a periodic orbit; give the points as values, or use the default task"
            )
    job.reached.states = found
    if error is not None:
        raise error
    return found


def _is_vector(value: Any) -> bool:
    return value is not None and not isinstance(value, str)


def _vector(job: Job, value: Any, role: str) -> Tensor:
    state = as_states(job.model, value, role)
    if state.ndim != 1:
        raise InputError(f"{role} must be one state, but has shape {tuple(state.shape)}")
    return state.to(job.device)


def _known(name: str, role: str, stable: Mapping[str, Attractor]) -> str:
    if name not in stable:
        kind = NoTransitionError if len(stable) < 2 else StatesError  # beyond a fold, the names change
        raise kind(f"{role}={name} names no state; the stable states here are: {', '.join(stable)}")
    return name


def _saved(initial: str | None) -> dict[Any, Result]:
    if initial is None:
        return {}
    stored = load(user_path(initial))
    if isinstance(stored, Run):
        stored = stored.transitions or stored.outcome
    if isinstance(stored, CriticalValue):
        stored = {("low", "high"): stored.up, ("high", "low"): stored.down}
    if isinstance(stored, Result | Results):
        stored = dict(enumerate([stored] if isinstance(stored, Result) else stored))
    paths = stored.items() if isinstance(stored, dict) else ()
    usable = {name: r for name, r in paths if r.action.isfinite() and r.path.isfinite().all()}
    if not usable:
        raise InputError(f"initial={initial} holds no path to start from")
    return usable


def _gap(problem: Problem) -> float:
    path = problem.guesses[0].path
    return ((path[0] - problem.start).norm() + (path[-1] - problem.end).norm()).item()
