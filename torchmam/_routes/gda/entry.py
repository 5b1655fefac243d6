"""The grids of a solve, and the paths that enter it: cold starts, guesses, or a snapshot to resume."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._numerics.curves import arclength, fractions, interpolate, move_ends
from torchmam._problem.problem import Guess, Problem
from torchmam._routes.lines import cold_starts
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.gda.candidate import GridPath
from torchmam._solvers.gda.descent import has_fronts
from torchmam._solvers.gda.grading import graded_nodes, too_coarse
from torchmam._solvers.gda.settings import GDA

_COARSEST = 32
_MOST_CELLS = 4096
_MOST_VALUES = 2**21  # in one path; the iteration holds about a hundred such arrays


def ladder(settings: GDA, width: int) -> list[int]:
    """The number of points on each grid, coarse to fine, for a model of `width` variables."""
    if settings.points is None:
        cells = [_COARSEST, 2 * _COARSEST, 4 * _COARSEST]
        while cells[-1] < _MOST_CELLS and 2 * cells[-1] * width <= _MOST_VALUES:
            cells.append(2 * cells[-1])
    else:
        cells = [settings.points - 1]
        # The error estimate wants three grids, even if the first is then very coarse.
        while settings.refine and cells[0] >= (8 if len(cells) < 3 else 1.5 * _COARSEST):
            cells.insert(0, cells[0] // 2)
    return [count + 1 for count in cells]


def enter(
    survey: Survey, owner: int, paths: Sequence[FirstPath], grids: Sequence[int], settings: GDA
) -> list[GridPath]:
    """A problem's first paths on a grid. Those of a snapshot keep their grids and their coarser forms."""
    problem = survey.problems[owner]
    resumed = _resumed(owner, problem, grids)
    if any(candidate.coarser for candidate in resumed):
        return resumed
    fronts = has_fronts(problem.model._grid) and problem.duration is None and settings.precondition
    choices = grids[: max(1, len(grids) - 2) if fronts else 1]  # two finer grids must be left
    guesses = [path.guess for path in paths]
    # A symmetric guess would stay symmetric, and could pass for a minimum where it is only stationary.
    if all(is_symmetric(_resample(g, problem, grids[0])[0], problem) for g in guesses):
        straight, *bent = cold_starts(survey.system.select([owner]), survey.ends[owner, None], grids[0])[0]
        guesses += map(Guess, bent if settings.starts == "all" else [] if guesses else [straight])
    for points in choices:
        firsts = [_resample(guess, problem, points) for guess in guesses]
        if points == choices[-1] or not too_coarse(torch.stack([phi for phi, _ in firsts])):
            break
    return [GridPath(owner, phi, p) for phi, p in firsts]


def _resumed(owner: int, problem: Problem, grids: Sequence[int]) -> list[GridPath]:
    """A snapshot lists each path and then its coarser selves."""
    finer = dict(itertools.pairwise(grids))
    found: list[GridPath] = []
    for guess in reversed(problem.guesses):
        points = len(guess.path)
        # A result, unlike a snapshot, has times on a geometric path.
        if points not in grids or problem.explore or (problem.duration is None and guess.time is not None):
            return []
        coarser = found.pop() if found and finer.get(len(found[-1].phi)) == points else None
        found.append(GridPath(owner, *_resample(guess, problem, points), coarser))
    return found[::-1]


def is_symmetric(path: Tensor, problem: Problem) -> bool:
    """Whether the path `(M + 1, n)` is straight, or is a field that stays uniform."""
    offset, grid = path - path[0], problem.model._grid
    if grid is not None and grid.cells > 1:
        cells = offset.unflatten(-1, (grid.components, -1))
        across = cells - cells.mean(-1, keepdim=True)
    else:
        unit = offset[-1] / vector_norm(offset[-1]).clamp_min(1e-300)
        across = offset - (offset @ unit).unsqueeze(-1) * unit
    return bool(vector_norm(across) <= 1e-6 * vector_norm(offset))


def _resample(guess: Guess, problem: Problem, points: int) -> tuple[Tensor, Tensor]:
    """`phi` and `p` on `points` points, between the problem's ends."""
    start, end = problem.start.detach(), problem.end.detach()
    phi = move_ends(guess.path.detach().to(start), start, end)
    if problem.model._positive:
        phi = phi.clamp_min(0)
    theta = torch.zeros_like(phi) if guess.momentum is None else guess.momentum.detach().to(start)
    known, wanted = fractions(len(phi), phi), fractions(points, phi)
    if problem.duration is not None and guess.time is not None:
        time = guess.time.detach().to(start)
        known = (time - time[0]) / (time[-1] - time[0])
    elif problem.duration is None and len(phi) != points:
        known = arclength(phi)
        if len(phi) > points:
            wanted = graded_nodes(phi[None], theta[None], torch.ones_like(phi[None, :, :1]), points)[0]
    return interpolate(phi, known, wanted), interpolate(theta, known, wanted) * problem.model._weight
