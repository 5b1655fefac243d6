"""The coarse stage: from first paths to a few distinct channels, each stopped at its saddle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch

from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.candidate import Candidate, best_actions
from torchmam._solvers.newton.descents import crossings
from torchmam._solvers.newton.mesh import Mesh, concatenate, norms
from torchmam._solvers.newton.minimise import Status
from torchmam._solvers.newton.run import SOFTENING, Run
from torchmam._solvers.newton.saddles import saddles_near

_TOLERANCE = 1e-2
_ROUNDS = 5
_STEPS = 8
_NEAR = 0.35  # of the scale: a rough path this close to a saddle is taken to be heading for it


def explore(run: Run, group: Sequence[Candidate]) -> None:
    """Minimise roughly, spreading the nodes out again whenever the path has moved far."""
    for count in range(_ROUNDS):
        if not group:
            return
        mesh = concatenate([c.mesh for c in group])
        if count or any(c.mesh.elements < mesh.elements for c in group):
            mesh = fitting.refit(run.landscape(group), mesh)
        before = [(c.mesh, c.action) for c in group]
        outcomes = run.relax("search", group, mesh, [_TOLERANCE] * len(group), _STEPS)
        falls: dict[Candidate, float] = {}
        for candidate, outcome, (old_mesh, old_action) in zip(group, outcomes, before, strict=True):
            if outcome.status == Status.BEATEN:
                run.drop([candidate])
            elif outcome.status == Status.INFEASIBLE and count:
                candidate.mesh, candidate.action = old_mesh, old_action
            elif outcome.status == Status.INFEASIBLE and not candidate.softening:
                candidate.mesh, candidate.softening, falls[candidate] = old_mesh, SOFTENING, math.inf
            elif outcome.status == Status.MOVING and not run.exhausted(candidate):
                falls[candidate] = old_action - candidate.action if count else math.inf
        group = [c for c, fall in falls.items() if fall >= 0.01 * c.action]
        resting = best_actions([c for c in run.candidates if c not in group])
        hopes = {c: max(c.action * 0.03 ** (1 / (1 + count)), c.action - 3 * falls[c]) for c in group}
        run.drop([c for c in group if hopes[c] > 1.1 * resting.get(c.owner, math.inf)])
        group = [c for c in group if c in run.candidates]


def stop_at_saddles(run: Run, group: Sequence[Candidate]) -> None:
    """End each path at its last saddle, if the flow takes it from there to the end.

    The descent is then free, and the corner at the saddle is a node.
    """
    land = run.land
    attracting = (land.slow_ends[:, 1] & (land.end_instability == 0) & land.geometric).tolist()
    offsets = land.end_offset.tolist()
    group = [c for c in group if attracting[c.owner] and c.crossing is None and math.isfinite(c.action)]
    group = [c for c in group if offsets[c.owner] < 0.2 * run.target(c)]
    if not group:
        return
    options = saddles_near(run.landscape(group), concatenate([c.mesh for c in group]), _NEAR)
    cuts: dict[Candidate, float] = {}
    for rank in range(max(map(len, options))):
        tried = [
            (c, near[rank])
            for c, near in zip(group, options, strict=True)
            if c.crossing is None and rank < len(near)
        ]
        if not tried:
            break
        found = crossings(
            run.landscape([c for c, _ in tried]), torch.stack([saddle for _, (saddle, _, _) in tried])
        )
        for (candidate, (_, _, time)), crossing in zip(tried, found, strict=True):
            if crossing is not None:
                candidate.crossing, cuts[candidate] = crossing, time
    if cuts:
        _cut(run, cuts)


def _cut(run: Run, cuts: dict[Candidate, float]) -> None:
    """Shorten each path to its time in `cuts`, and move its end onto its saddle."""
    group = list(cuts)
    mesh, metric = concatenate([c.mesh for c in group]), run.land.metric[[c.owner for c in group]]
    nodes = [
        _nodes_until(times[: c.mesh.elements + 1], cuts[c])
        for c, times in zip(group, mesh.times.tolist(), strict=True)
    ]
    most = max(map(len, nodes))
    padded = mesh.durations.new_tensor([times + times[-1:] * (most - len(times)) for times in nodes])
    saddles = torch.stack([c.crossing.saddle for c in group if c.crossing])
    mesh = mesh.resample(padded, mesh.degree).with_ends(mesh.nodes[:, 0], saddles, metric)
    for row, (candidate, times) in enumerate(zip(group, nodes, strict=True)):
        candidate.mesh = Mesh(*(part[row : row + 1, : len(times) - 1] for part in mesh))
        candidate.relaxed, candidate.element_errors = False, []


def _nodes_until(nodes: list[float], time: float) -> list[float]:
    time = min(max(time, 0.5 * nodes[1]), nodes[-1])
    kept = [node for node, after in pairwise(nodes) if node + 0.3 * (after - node) < time]
    while len(kept) < 5:
        kept = sorted(kept + [0.5 * (a + b) for a, b in pairwise([*kept, time])])
    return [*kept, time]


def prune(run: Run, closeness: float) -> None:
    """Drop paths that failed where another did not, and all but one of those in the same channel."""
    best = best_actions(run.candidates)
    kept: list[list[Candidate]] = [[] for _ in run.steps]
    for rivals in run.ranked():
        for candidate in rivals:
            others = kept[candidate.owner]
            hopeless = others and not candidate.action < 1e3 * best[candidate.owner] + run.target(others[0])
            if not hopeless and not any(_same(run, candidate, other, closeness) for other in others):
                others.append(candidate)
    run.candidates = [candidate for rivals in kept for candidate in rivals]


def _same(run: Run, a: Candidate, b: Candidate, closeness: float) -> bool:
    if abs(a.action - b.action) > closeness * b.action or (a.crossing is None) != (b.crossing is None):
        return False
    if a.crossing and b.crossing and a.crossing.unstable != b.crossing.unstable:
        return False
    grid = run.land.chart.grid
    if grid is not None and grid.cells > 2 and abs(a.action - b.action) < 0.05 * closeness * b.action:
        return True  # one is a translation or a reflection of the other
    metric = run.land.metric[a.owner : a.owner + 1]
    mine, theirs = a.mesh.nodes, b.mesh.even_path(12)
    if run.land.chart.logs is not None:  # paths that differ only where a species is all but gone are one
        chart = run.land.chart.select([a.owner])
        mine, theirs = chart.state(mine), chart.state(theirs)
        metric = torch.diag_embed(theirs.abs().amax(1).clamp_min(1e-100) ** -2)
    gaps = norms((mine.unsqueeze(2) - theirs.unsqueeze(1)).flatten(1, 2), metric).reshape(mine.shape[1], -1)
    return bool(gaps.amin(1).max() < 0.04 * norms(theirs - theirs[:, :1], metric).max())
