"""The candidates that a solve begins with."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.curves import fractions, move_ends
from torchmam._dynamics.fixed_points import polish
from torchmam._solvers import gda
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.descents import crossings
from torchmam._solvers.newton.mesh import Mesh, with_nodes
from torchmam._solvers.newton.report import Memory
from torchmam._solvers.newton.run import Run
from torchmam._solvers.problem import Guess, Problem
from torchmam._solvers.starts import cold_starts

_POINTS = 25
_GDA_STEPS = (16, 48)  # for a few variables and for a field, where a Newton step costs far more


def cold_candidates(run: Run, owners: list[int]) -> list[Candidate]:
    """Straight and bent paths, moved into their channels by gradient descent-ascent."""
    if not owners:
        return []
    land = run.land.select(owners)
    start, end = land.chart.state(torch.stack([land.start, land.end], 1)).unbind(1)
    paths = cold_starts(land.chart.system, start, end, _POINTS)
    owners = [owner for owner in owners for _ in range(paths.shape[1])]
    paths, land = paths.flatten(0, 1), run.land.select(owners)
    if land.shortfall is not None and not land.geometric:
        # In logarithms, most of the way to zero is covered in the last moments.
        left = 0.5 ** torch.arange(1, 31, dtype=paths.dtype, device=paths.device).unsqueeze(-1)
        timed = torch.cat([paths, fractions(_POINTS, paths).expand(len(paths), -1).unsqueeze(-1)], -1)
        timed = torch.cat([timed[:, :-1], torch.lerp(timed[:, -1:], timed[:, -2:-1], left), timed[:, -1:]], 1)
        return _fitted(run, owners, timed[..., :-1], None, timed[..., -1])
    # GDA moves in the model's own variables, which serve badly across orders of magnitude.
    if land.chart.logs is not None or run.variables == 1:
        return _fitted(run, owners, paths, None, None)
    steps = _GDA_STEPS[land.chart.grid is not None and run.variables > 2]
    moved, momenta = gda.search(land.chart.system, paths, land.durations, steps, gda.GDA())
    return _fitted(run, owners, moved, momenta, None)


def guessed_candidates(run: Run, problems: Sequence[Problem], warm: list[Candidate]) -> list[Candidate]:
    """From the guesses of each problem that has no remembered mesh."""
    served, candidates = {c.owner for c in warm}, []
    for owner, problem in enumerate(problems):
        for guess in problem.guesses:
            if owner in served and _memory(run, guess) is not None:
                continue
            path = move_ends(guess.path.detach(), problem.start.detach(), problem.end.detach())
            p = None if guess.momentum is None else guess.momentum[None] * run.land.chart.weight
            candidates += _fitted(
                run, [owner], path[None], p, None if guess.time is None else guess.time[None], turning=True
            )
    return candidates


def remembered_candidates(run: Run, problems: Sequence[Problem]) -> list[Candidate]:
    """From the meshes of neighbouring results, moved to this problem's ends and saddle."""
    found = [
        (owner, _memory(run, guess)) for owner, problem in enumerate(problems) for guess in problem.guesses
    ]
    memories = {
        Candidate(owner, m.mesh, None, m.softening, damping=1e-3, action=m.action): m
        for owner, m in found
        if m is not None
    }
    stopped = [candidate for candidate, memory in memories.items() if memory.at_saddle]
    if stopped:
        land = run.landscape(stopped)
        old = torch.cat([c.mesh.coefficients[:, -1, -1] for c in stopped])
        saddles, good = polish(land.chart, old, land.scale, rate=land.rate, iterations=12)
        attracting = run.attracting()
        for c, crossing, found in zip(stopped, crossings(land, saddles), good.tolist(), strict=True):
            c.crossing = crossing if found and attracting[c.owner] else None
    candidates = [c for c, memory in memories.items() if memory.at_saddle == (c.crossing is not None)]
    for c in candidates:
        rows, land = slice(c.owner, c.owner + 1), run.land
        end = land.end[rows] if c.crossing is None else c.crossing.saddle.unsqueeze(0)
        c.mesh = c.mesh.with_ends(land.start[rows], end, land.metric[rows])
        if land.durations is not None:
            c.mesh = c.mesh._replace(
                durations=c.mesh.durations * (land.durations[rows] / c.mesh.durations.sum())
            )
    return candidates


def _memory(run: Run, guess: Guess) -> Memory | None:
    """The guess's mesh in the coordinates of this solve, if a linear map leads there."""
    memory, new = guess.memory, run.land.chart
    if not isinstance(memory, Memory) or memory.mesh.durations.device != run.land.start.device:
        return None
    if memory.mesh.coefficients.shape[-1] == run.variables and all(
        a is b or (a is not None and b is not None and torch.equal(a, b))
        for a, b in ((memory.basis, new.basis), (memory.logs, new.logs))
    ):
        return memory
    if memory.basis is None or memory.logs is not None or new.logs is not None:
        return None
    mesh, old = memory.mesh, Chart(new.system, memory.origin, memory.basis, memory.dual)
    bubbles = new.coordinates(mesh.coefficients[:, :, :-2] @ memory.basis)
    nodes, momenta = new.lower(*old.lift(mesh.nodes, mesh.momenta))
    return memory._replace(mesh=Mesh(with_nodes(bubbles, nodes), mesh.durations, momenta))


def _fitted(
    run: Run,
    owners: list[int],
    paths: Tensor,
    momenta: Tensor | None,
    times: Tensor | None,
    turning: bool = False,
) -> list[Candidate]:
    land = run.land.select(owners)
    z, p = land.chart.lower(paths, torch.zeros_like(paths) if momenta is None else momenta)
    z = torch.cat([land.start.unsqueeze(1), z[:, 1:-1], land.end.unsqueeze(1)], 1)
    mesh = fitting.fit(land, z, p, times, turning=turning)
    return [
        Candidate(owner, mesh.select(slice(row, row + 1)), softening=run.softening[owner])
        for row, owner in enumerate(owners)
    ]
