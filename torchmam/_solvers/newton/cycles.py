"""Ends on a limit cycle. Each number of turns is a minimum of its own, and more turns cost less."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.flow import follow_flow
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.basis import SMALL
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh, gap
from torchmam._solvers.newton.refine import refine
from torchmam._solvers.newton.run import Run

_TURNS = (1, 2, 4, 8)  # added in each round


def add_turns(run: Run) -> None:
    """Give each best path more turns at such an end, for as long as they lower its action."""
    if not (run.land.geometric and 1 < run.variables <= SMALL):
        return
    for best, *_ in run.ranked():
        loops = [_loop(run, best, side) if best.converged else None for side in (0, -1)]
        if any(loops):
            # Its rivals have no such turns, so they would only be pruned against it.
            others = [c for c in run.candidates if c.owner != best.owner]
            run.candidates = [*others, _wound(run, others, best, *loops)]


def _wound(
    run: Run, others: list[Candidate], best: Candidate, first: Mesh | None, last: Mesh | None
) -> Candidate:
    for turns in _TURNS:
        parts = filter(None, [*[first] * turns, best.mesh, *[last] * turns])
        mesh = Mesh(*(torch.cat(part, 1) for part in zip(*parts, strict=True)))
        rival = Candidate(best.owner, mesh, best.crossing, best.softening, action=best.action)
        run.candidates = [*others, rival]
        refine(run)
        gain = best.action - rival.action
        if not gain > 0.5 * (run.target(best) - best.error):
            # Smaller gains than this may have gone unnoticed.
            best.error = max(best.error + 2 * max(gain, 0.0), 0.5 * run.target(best))
            return best
        if not rival.converged:
            return rival
        best = rival
    best.converged, best.error = False, best.error + gain
    best.failure = "more turns round a limit cycle still lower the action; loosen tolerance"
    return best


def _loop(run: Run, candidate: Candidate, side: int) -> Mesh | None:
    """One turn of the flow from the start (0) or the end (-1) back to it, if the flow returns."""
    land, mesh = run.land.select([candidate.owner]), candidate.mesh
    if run.slow_ends[candidate.owner][side]:
        return None
    point, farthest = mesh.nodes[:, side], land.rate.new_zeros(1)
    speed = gap(land.chart.drift(point), 0, land.scale)

    def returned(now: Tensor) -> Tensor:
        distance = gap(now, point, land.scale)
        farthest.clamp_(min=distance)
        return distance < 0.06 * farthest.clamp_max(1) + 0.03 * (farthest > 0.2)

    def over(now: Tensor) -> Tensor:
        at_rest = gap(land.chart.drift(now), 0, land.scale) < 0.01 * speed
        return returned(now) | at_rest | (farthest > 10)

    trail, _ = follow_flow(
        land.chart, point, land.scale, 0.05 / land.rate, arrived=over, max_steps=200, longest=0.08
    )
    if not returned(trail[:, -1]):
        return None
    trail = torch.cat([trail[0].unique_consecutive(dim=0)[:-1], point]).unsqueeze(0)
    coarse = fitting.fit(land, trail)
    return coarse.resample(coarse.times, mesh.degree)
