"""Ends on a limit cycle. Each number of turns is a minimum of its own, and more turns cost less."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.scales import gap
from torchmam._routes.newton.coarse import refine
from torchmam._routes.survey import Survey
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.basis import SMALL
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh
from torchmam._solvers.newton.workspace import Workspace

_TURNS = (1, 2, 4, 8)  # added in each round


def add_turns(survey: Survey, work: Workspace) -> None:
    """Give each best path more turns at such an end, for as long as they lower its action."""
    if not (work.bvp.geometric and 1 < work.variables <= SMALL):
        return
    for best, *_ in work.ranked():
        loops = [_loop(survey, work, best, side) if best.converged else None for side in (0, -1)]
        if any(loops):
            # Its competitors have no such turns, so they would only be pruned against it.
            others = [c for c in work.candidates if c.owner != best.owner]
            work.candidates = [*others, _wound(survey, work, others, best, *loops)]


def _wound(
    survey: Survey,
    work: Workspace,
    others: list[Candidate],
    best: Candidate,
    first: Mesh | None,
    last: Mesh | None,
) -> Candidate:
    for turns in _TURNS:
        parts = filter(None, [*[first] * turns, best.mesh, *[last] * turns])
        mesh = Mesh(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))
        longer = Candidate(best.owner, mesh, best.crossing, best.softening, action=best.action)
        work.candidates = [*others, longer]
        refine(survey, work)
        gain = best.action - longer.action
        if not gain > 0.5 * (work.target(best) - best.error):
            # Smaller gains than this may have gone unnoticed.
            best.error = max(best.error + 2 * max(gain, 0.0), 0.5 * work.target(best))
            return best
        if not longer.converged:
            return longer
        best = longer
    best.converged, best.error = False, best.error + gain
    best.failure = "more turns round a limit cycle still lower the action; loosen tolerance"
    return best


def _loop(survey: Survey, work: Workspace, candidate: Candidate, side: int) -> Mesh | None:
    """One turn of the flow from the start (0) or the end (-1) back to it, if the flow returns."""
    owner = candidate.owner
    if work.slow_ends[owner][side]:
        return None
    bvp, system, scales = (
        work.bvp.select([owner]),
        survey.system.select([owner]),
        survey.scales.select([owner]),
    )
    point, farthest = survey.ends[owner, side][None, None], bvp.rate.new_zeros(1, 1)
    speed = gap(system.drift(point), 0, scales.span)

    def returned(now: Tensor) -> Tensor:
        distance = scales.distance(now, point)
        farthest.clamp_(min=distance)
        return distance < 0.07 * farthest.clamp_max(1) + 0.03 * (farthest > 0.2)

    def over(now: Tensor) -> Tensor:
        return returned(now) | (gap(system.drift(now), 0, scales.span) < 0.01 * speed) | (farthest > 10)

    trail = follow_flow(
        system, point, scales, 0.05 / bvp.rate[None], arrived=over, tolerance=1e-3, max_steps=200
    )[0][0]
    if not returned(trail[:, -1:]):
        return None
    coarse = fitting.fit(
        bvp, bvp.chart.coordinates(torch.cat([trail[0].unique_consecutive(dim=0)[:-1], point[0]])[None])
    )
    return coarse.resample(coarse.times, candidate.mesh.degree)
