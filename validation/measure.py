"""Asking torchmam a question through its public names, and putting the answer as an `Outcome`."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torchmam
from validation.outcome import Outcome, Quantity

Case = Callable[[], Outcome]
Cases = dict[str, Case]

ACTION, PREFACTOR, GDA = 1e-5, 1e-4, 1e-3  # the default tolerances
ROUNDED = 2e-5  # the margin for a reference that is itself good to 1e-5

_uncounted: list[float] = []


class Skipped(Exception):
    """The problem's files are not there."""


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """Work that is no part of the cost, such as a judge's."""
    began = time.process_time()
    try:
        yield
    finally:
        _uncounted.append(time.process_time() - began)


def measured(case: Case) -> Outcome:
    """Run a case. Whatever it raises becomes its verdict."""
    _uncounted.clear()
    began = time.process_time()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            outcome = case()
        except Skipped as reason:
            outcome = Outcome("skipped", note=str(reason))
        except torchmam.ConvergenceError as error:
            outcome = Outcome("failed", note=_brief(error))
        except torchmam.InputError as error:
            outcome = Outcome("refused", note=_brief(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}:{place.lineno}"
            outcome = Outcome("crashed", note=f"{type(error).__name__} in {where}: {_brief(error)}")
    ours = [each for each in raised if each.category.__module__.startswith("torchmam")]
    seconds = time.process_time() - began - sum(_uncounted)
    return dataclasses.replace(outcome, warned=outcome.warned or bool(ours), seconds=seconds)


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:120]


def seeded(name: str, case: Callable[[int], Outcome], seeds: Iterable[int]) -> Cases:
    return {f"{name}/{seed}": partial(case, seed) for seed in seeds}


def answer(found: Any, steps: int | None = None, **quantities: Quantity) -> Outcome:
    """The outcome of anything that says whether it converged, and may carry warnings."""
    if not getattr(found, "converged", True):
        return Outcome("failed")
    warned = any(getattr(found, "warnings", ())) or bool(getattr(found, "warning", ""))
    return Outcome("converged", warned, steps, quantities=quantities)


def action_of(result: Any, reference: float | None, tolerance: float = ACTION, **terms: Any) -> Quantity:
    """`terms` are those of `Quantity`."""
    value = result.action.item()
    estimate = result.error_estimate / value if value else None
    return Quantity(value, tolerance, estimate, None if reference is None else float(reference), **terms)


def path(result: Any, reference: float | None = None, tolerance: float = ACTION, **terms: Any) -> Outcome:
    if math.isinf(result.action.item()):
        return Outcome("impossible", bool(result.warnings))
    return answer(result, result.steps, action=action_of(result, reference, tolerance, **terms))


def solve(problem: Any, solver: str | None = None, tolerance: float = ACTION, **terms: Any) -> Outcome:
    """The least action of a `(model, start, end)`, against its `action` if it has one.

    The solver keeps its default settings: `tolerance` is that of the comparison.
    """
    options = {"solver": solver} if solver else {}
    result = torchmam.minimize_action(*problem[:3], duration=getattr(problem, "duration", None), **options)
    return path(result, terms.pop("reference", getattr(problem, "action", None)), tolerance, **terms)


def law(
    found: Any, action: float | None, prefactor: float | None, power: float | None, **terms: Any
) -> Outcome:
    """A rate or a probability. `terms` are those of the prefactor."""
    return answer(
        found,
        found.path.steps,
        prefactor=Quantity(found.prefactor.item(), PREFACTOR, found.error_estimate, prefactor, **terms),
        action=action_of(found.path, action),
        power=Quantity(found.power, 1e-12, reference=power, scale=1.0),
    )
