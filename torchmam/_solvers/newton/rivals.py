"""Further first paths, for channels that a straight or bent line is slow to find, or never finds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._dynamics.curves import fractions
from torchmam._solvers.newton import fitting, spirals
from torchmam._solvers.newton.basis import SMALL
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.descents import along_ridge, crossings
from torchmam._solvers.newton.run import Run
from torchmam._solvers.newton.saddles import saddles_around, saddles_between

_STIFF = 300.0  # a ratio of rates
_DETOURS = 5


def orbit_rivals(run: Run, owners: list[int]) -> list[Candidate]:
    """For stiff systems, the flow's own way between the start and a saddle, run backwards.

    It lies on the slow manifold, which a straight path takes hundreds of steps to find.
    """
    land = run.land
    fast = land.start_spectrum.abs().amax(-1) > _STIFF * land.rate
    stiff = (land.chart.logs is not None) | ((fast | land.chart.positive) & (land.chart.grid is None))
    suited, attracting = (stiff & land.slow_ends[:, 0]).tolist(), run.attracting()
    owners = [owner for owner in owners if suited[owner] and attracting[owner]]
    if not owners or run.variables == 1:
        return []
    points, found = saddles_between(land.select(owners))
    return _through(run, [owners[row] for row in found.nonzero()[:, 0].tolist()], points[found])


def detour_rivals(run: Run, owners: list[int]) -> list[Candidate]:
    """For a few variables, a path through each saddle that no candidate visits: a far pass may be lower."""
    owners = [owner for owner in owners if all(run.slow_ends[owner])]
    if not (owners and 1 < run.variables <= SMALL):
        return []
    land, table = run.land.select(owners), run.ranked()
    points, found = saddles_around(land)
    chosen: list[tuple[int, Tensor]] = []
    for row, owner in enumerate(owners):
        saddles, scale = points[row, found[row]], land.scale[row]
        visited = torch.cat([c.mesh.even_path(8)[0] for c in table[owner]])
        gaps, order = torch.cdist(saddles / scale, visited / scale, p=math.inf).amin(1).sort()
        chosen += [(owner, saddle) for saddle in saddles[order[gaps > 0.05][:_DETOURS]]]
    return (
        _through(run, [owner for owner, _ in chosen], torch.stack([s for _, s in chosen])) if chosen else []
    )


def _through(run: Run, owners: list[int], saddles: Tensor) -> list[Candidate]:
    """Paths through `saddles (B, n)`: along the flow where it joins them to an end, or else straight."""
    if not owners:
        return []
    land, attracting, rivals = run.land.select(owners), run.attracting(), []
    s = fractions(9, saddles).unsqueeze(-1)
    for row, (owner, crossing) in enumerate(zip(owners, crossings(land, saddles, ascents=True), strict=True)):
        path = torch.lerp(land.start[row], saddles[row], s)
        if crossing is None or not attracting[owner]:
            crossing, path = None, torch.cat([path, torch.lerp(saddles[row], land.end[row], s[1:])])
        elif crossing.ascent is not None:
            path = crossing.ascent
        mesh = fitting.fit(land.select([row]), path.unsqueeze(0), turning=False)
        rivals.append(Candidate(owner, mesh, crossing, run.softening[owner]))
    return rivals


def spiral_rivals(run: Run) -> list[Candidate]:
    """For a start that is a weakly damped focus, a spiral to each place where its candidates end."""
    winding = spirals.winds(run.land, 1.5).tolist()
    rivals: list[Candidate] = []
    for candidate in run.candidates:
        target = candidate.mesh.nodes[:, -1]
        if not winding[candidate.owner] or any(
            r.owner == candidate.owner and torch.allclose(r.mesh.nodes[:, -1], target) for r in rivals
        ):
            continue
        land = run.land.select([candidate.owner])
        mesh = fitting.fit(land, spirals.spiral(land, target))
        rivals.append(Candidate(candidate.owner, mesh, candidate.crossing, candidate.softening))
    return rivals


def ridge_rivals(run: Run) -> list[Candidate]:
    """For a best path whose saddle has several unstable directions, paths on to saddles with fewer.

    The flow leads to those for free, so they cost no more, and cutting the corner may cost less.
    Holding the path at the first saddle hides that from its Hessian.
    """
    rivals, grid = [], run.land.chart.grid
    signs = (1.0,) if grid is not None and grid.boundary == "periodic" and grid.cells > 2 else (1.0, -1.0)
    for best, *others in run.ranked():
        if best.crossing is None or best.crossing.unstable == 1:
            continue
        if any(c.crossing and c.crossing.unstable == 1 and c.action < 1.01 * best.action for c in others):
            continue
        land = run.land.select([best.owner])
        for sign in signs:
            trail = along_ridge(land, best.crossing.saddle, sign)
            (crossing,) = (None,) if trail is None else crossings(land, trail[-1:])
            if trail is not None and crossing is not None:
                path = torch.cat([best.mesh.even_path(3), trail[None, 1:]], 1)
                rivals.append(
                    Candidate(best.owner, fitting.fit(land, path), crossing, best.softening, damping=1e-2)
                )
    return rivals
