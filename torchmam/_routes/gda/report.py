"""Turning the paths of a finished solve into a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torchmam._numerics.curves import fractions, running_sum
from torchmam._problem.problem import Problem
from torchmam._problem.quadrature import Quadrature
from torchmam._problem.result import Result
from torchmam._routes.gda.entry import is_symmetric
from torchmam._routes.gda.verdict import accepted, broken, same_climb, stalled, total_error, winner
from torchmam._routes.survey import Survey
from torchmam._solvers.gda.candidate import GridPath, ranked
from torchmam._solvers.gda.settings import GDA


def report(
    running: Sequence[GridPath],
    parked: Sequence[GridPath],
    survey: Survey,
    settings: GDA,
    tolerance: float,
    steps: int,
    exhausted: bool,
) -> Result:
    """The result of one problem, from the paths on its last grid and those left on coarser ones."""
    best = winner(running, settings, tolerance)
    problem = survey.problems[best.owner]
    others = [candidate for candidate in (*running, *parked) if candidate is not best]
    symmetric = is_symmetric(best.phi, problem)
    fault = _fault(best, running, settings, tolerance, exhausted)
    tested = any(past.trusted for other in others for past in other.lineage())
    if fault is None and symmetric and others and not tested:
        fault = "no bent start settled, so this symmetric path may be no minimum; give an initial path"
    message = fault or "converged"
    if fault is None and symmetric and settings.starts == "straight" and len(problem.start) > 1:
        message += ', but starts="straight" did not test whether this symmetric path is a minimum'
    result = _result(best, total_error(best, running, settings), problem, fault is None, message, steps)
    minima = []
    for other in _other_minima(best, others, survey, tolerance):
        good = accepted(other, [other], settings, tolerance)
        note = "converged" if good else "not refined to the tolerance, since it is not the lowest path"
        minima.append(_result(other, other.error(settings.order), problem, good, note, steps))
    if problem.duration is None and best.trusted:
        spent = result.cumulative_action.cummax(0)[0] / result.action.clamp_min(1e-300)
        (saddle,) = survey.nuclei([best.owner], result.path[None], result.time[None], spent[None])
        if saddle is not None:
            survey.count_fully(best.owner, saddle)
            count = saddle.unstable if saddle.counted else None
            result = replace(result, saddle=saddle.state.clone(), unstable_directions=count)
    return replace(result, local_minima=tuple(minima))


def _fault(
    best: GridPath, competitors: Sequence[GridPath], settings: GDA, tolerance: float, exhausted: bool
) -> str | None:
    """Why the path does not count as converged, with a remedy."""
    if accepted(best, competitors, settings, tolerance):
        return None
    if broken(best):
        if settings.alpha is not None or settings.step is not None:
            return "GDA blew up; lower alpha or step, or leave them unset"
        return (
            "GDA blew up at every step size; check that H is finite between the ends, or give an initial path"
        )
    if not best.settled(tolerance) and exhausted:
        return (
            f"the residual is still {best.reading.residual:.1e} after {settings.max_steps} steps; "
            "raise max_steps, or use the default solver"
        )
    if stalled(best):
        return (
            f"the residual stalls at {best.reading.residual:.1e} on every grid, as when the rates change "
            "greatly along the path; use the default solver, or give an initial path"
        )
    remedy = "raise max_steps" if exhausted else "raise points"
    error = total_error(best, competitors, settings) / max(best.size, 1e-300)
    cause = f"the error is still {error:.1e} of the action" if error > tolerance else "H is not yet conserved"
    return f"{cause} on {len(best.phi)} points; {remedy}, loosen tolerance, or use the default solver"


def _other_minima(
    best: GridPath, others: Sequence[GridPath], survey: Survey, tolerance: float
) -> list[GridPath]:
    """Distinct settled paths. A symmetric one is left out, since nothing shows it to be a minimum."""
    found, problem = [best], survey.problems[best.owner]
    for other in ranked(others):
        settled = other.trusted and other.settled(tolerance) and not is_symmetric(other.phi, problem)
        if settled and not any(
            same_climb(survey, other, past) for known in found for past in known.lineage()
        ):
            found.append(other)
    return found[1:]


def _result(
    candidate: GridPath, error: float, problem: Problem, converged: bool, message: str, steps: int
) -> Result:
    integral, weight = candidate.integral, problem.model._weight
    assert integral is not None
    time, spent = (running_sum(part.unflatten(0, (-1, 2)).sum(1)) for part in (integral.dt, integral.action))
    if problem.duration is not None:
        time = problem.duration * fractions(len(time), time)
    return Result(
        action=spent[-1].clamp_min(0),
        error_estimate=error,
        converged=converged,
        path=candidate.phi.clone(),
        momentum=candidate.p / weight,
        time=time,
        cumulative_action=spent,
        duration=problem.duration,
        residual=candidate.reading.residual,
        max_hamiltonian=candidate.reading.max_hamiltonian,
        solver="gda",
        steps=steps,
        message=message,
        _quadrature=Quadrature(integral.phi.clone(), integral.p / weight, integral.dt.clone()),
    )
