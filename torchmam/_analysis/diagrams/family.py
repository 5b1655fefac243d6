"""A model as some of its parameters vary: its states at any point, and batches of solves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.point import Branch, Job, Law, Leg, Point
from torchmam._analysis.laws.law import rate_or_reason
from torchmam._analysis.sensitivities import derivatives
from torchmam._analysis.states import stable_states
from torchmam._checks import as_device, as_tensor
from torchmam._dynamics.contract import as_model
from torchmam._errors import InputError, StatesError
from torchmam._problem.problem import Problem
from torchmam._problem.result import Result
from torchmam._routes.methods.base import Solver
from torchmam._routes.solve import settle_on, solve
from torchmam._solvers.newton.settings import Newton
from torchmam.models._base import Model

_WARM_STEPS = 60


def as_axis(values: Any, name: str) -> np.ndarray:
    """The distinct values that a parameter takes, in the order given."""
    axis = np.atleast_1d(as_tensor(values, f"the values of {name}").detach().cpu().numpy())
    if axis.ndim != 1 or not len(axis):
        raise InputError(f"the values of {name} must be a list of at least one number")
    if len(np.unique(axis)) < len(axis):
        raise InputError(f"the values of {name} must all differ")
    return axis.copy()


def stride_for(count: int) -> int:
    """How many points apart, on an axis of `count`, the solver's own starts are tried."""
    return min(12, max(2, math.ceil(count / 5)))


class Family:
    """`model` with the parameters `names` free, and the settings of its solves.

    `finest` bounds the default tolerance, which otherwise is the solver's own. `rates` is the tolerance
    on the prefactor of each leg, or 0 for none.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        states: Any,
        tolerance: float | None,
        solver: Solver | str | None,
        device: str | torch.device | None,
        *,
        finest: float = 0.0,
        rates: float = 0.0,
    ) -> None:
        self.model, self.names, self.device = as_model(model), tuple(names), as_device(device)
        self._guesses, self._tolerance, self._solver, self._finest = states, tolerance, solver, finest
        self.rates = rates
        for name in self.names:
            if not isinstance(name, str):
                raise InputError(f"a parameter is given by its name, not by {name!r}")
            value = model.parameters.get(name, 0.0)
            model.with_parameters(**{name: value})
            if isinstance(value, Tensor) and value.numel() != 1:
                raise InputError(f"{name} has shape {tuple(value.shape)}, and only a number can be varied")
        settle_on(solver, tolerance)
        self.by_default = tolerance is None

    @property
    def tolerance(self) -> float:
        """The relative tolerance of the solver that runs."""
        tolerance = settle_on(self._solver, self._tolerance)[1]
        return max(tolerance, self._finest) if self._tolerance is None else tolerance

    def describe(self, point: Point) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, point.values, strict=True))

    def point(self, values: Sequence[float]) -> Point:
        """The model at these values, with its states still to be found."""
        changes: dict[str, Any] = {}
        for name, value in zip(self.names, values, strict=True):
            old = self.model.parameters[name]  # a function that was written for a tensor keeps getting one
            changes[name] = (
                old.new_full(old.shape, value, dtype=torch.float64) if torch.is_tensor(old) else value
            )
        return Point(np.array(values, dtype=float), self.model.with_parameters(**changes))

    def locate(self, point: Point, near: Point | None = None, *, afresh: bool = False) -> Point:
        """Find the stable states, by following those of `near` unless that loses one or `afresh` is set."""
        known = point.model._known_states() if self._guesses is None else None
        if known is not None:
            point.states = tuple(state.to(self.device) for state in known.values())
            return point
        followed = near.states if near is not None else ()
        found = self._states(point, torch.stack(followed)) if followed else ()
        if afresh or len(found) < 2:
            found = max(found, self._states(point, self._guesses), key=len)
        point.states = max(point.states, found, key=len)
        if (
            len(point.states) == len(followed) == 2
        ):  # the names stay with the states, even if their order turns
            (low, high), (old_low, old_high) = point.states, followed
            point.states = (high, low) if (high - low) @ (old_high - old_low) < 0 else (low, high)
        return point

    def _states(self, point: Point, guesses: Any) -> tuple[Tensor, ...]:
        """A guess may lead nowhere, or to another's state, and the rest still count."""

        def attempt(given: Any) -> tuple[Tensor, ...]:
            try:
                return tuple(
                    stable_states(
                        point.model, given, saddles=False, cycles=False, device=self.device
                    ).values()
                )
            except StatesError:
                return ()

        if (found := attempt(guesses)) or guesses is None:
            return found
        each = guesses.values() if isinstance(guesses, Mapping) else guesses
        reached = [state for guess in each for state in attempt([guess])]
        return attempt(reached) if reached else ()

    def solve(self, jobs: Sequence[Job]) -> list[Job]:
        """Solve as one batch, and keep the better path of each leg. Returns the jobs that improved on one."""
        if not jobs:
            return []
        problems, tolerance = [self._problem(job) for job in jobs], self.tolerance
        outcomes, improved = self._outcomes(problems, self._solver_for(jobs, problems), tolerance), []
        for job, problem, outcome in zip(jobs, problems, outcomes, strict=True):
            new = Leg(failure=outcome) if isinstance(outcome, str) else self._leg(job.point, outcome)
            old = job.point.legs.get(job.way)
            if old is not None and new.beats(old):
                improved.append(job)
            elif old is not None and not (new.failure or old.failure or old.beats(new)):
                # A tie. As in the solver, a saddle with more unstable directions is the simpler nucleus.
                old.branches = new.branches
                if new.unstable > old.unstable:
                    old.saddle, old.unstable, old.result = new.saddle, new.unstable, new.result
                    old.law = None
            kept = job.point.legs[job.way] = new if old is None or new.beats(old) else old
            kept.explored = problem.explore or (old is not None and old.explored)
            if self.rates and kept.law is None and kept.result is not None and not kept.failure:
                kept.law = self._law(job.point, kept.result)
        return improved

    def _law(self, point: Point, result: Result) -> Law:
        rate = rate_or_reason(point.model, [result], self.rates)
        if not rate.converged:
            return Law(doubt=rate.message)
        numbers = rate.prefactor.item(), rate.power, rate.error_estimate, *rate._noise_range
        return Law(*numbers, "; ".join(rate.warnings))

    def _problem(self, job: Job) -> Problem:
        ends = (job.point.states[0], job.point.states[-1])
        guesses = tuple(guess for seed in job.seeds for guess in seed.guesses_for(job.point, job.way))
        explore = job.explore or not guesses
        return Problem(job.point.model, ends[job.way], ends[1 - job.way], None, guesses, explore)

    def _solver_for(self, jobs: Sequence[Job], problems: Sequence[Problem]) -> Solver | str | None:
        """A first warm start is cut short: its branch may have ended, and the caller explores if it fails."""
        if any(p.explore or job.way in job.point.legs for job, p in zip(jobs, problems, strict=True)):
            return self._solver
        solver = settle_on(self._solver, self._tolerance)[0]
        if isinstance(solver, Newton):
            return dataclasses.replace(solver, max_steps=min(solver.max_steps, _WARM_STEPS))
        return self._solver

    def _outcomes(
        self, problems: Sequence[Problem], solver: Solver | str | None, tolerance: float
    ) -> list[Result | str]:
        """A result for each problem, or the error that it raised: one bad point must not sink its batch."""
        try:
            with torch.no_grad():
                return list(solve(problems, solver, tolerance))
        except (ValueError, ArithmeticError, RuntimeError) as error:
            if len(problems) == 1:
                return [str(error).strip().partition("\n")[0] or type(error).__name__]
        halves = problems[: len(problems) // 2], problems[len(problems) // 2 :]
        return [outcome for half in halves for outcome in self._outcomes(half, solver, tolerance)]

    def _leg(self, point: Point, result: Result) -> Leg:
        leg = Leg(result.action.item(), result.error_estimate, np.zeros(len(self.names)), result=result)
        if not result.converged:
            leg.failure = result.message
        elif result._quadrature is not None:
            leg.saddle, leg.unstable = result.saddle, result.unstable_directions or 0
            for minimum in (result, *result.local_minima):
                branch = self._branch(point, minimum)
                if not any(_mirrors(branch, other, 10 * self.tolerance) for other in leg.branches):
                    leg.branches.append(branch)
            leg.slopes = leg.branches[0].slopes
        return leg

    def _branch(self, point: Point, result: Result) -> Branch:
        slopes = derivatives(point.model, result, self.names).values()
        return Branch(result.action.item(), np.array([slope.item() for slope in slopes]), result._as_guess())


def _mirrors(a: Branch, b: Branch, tolerance: float) -> bool:
    """Whether two minima are images under a symmetry that the varied parameters keep."""
    return abs(a.action - b.action) <= tolerance * b.action and np.allclose(a.slopes, b.slopes, 1e-2, 0)
