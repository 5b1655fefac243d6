"""The grids of a solve, and the paths that enter it: cold starts, guesses, or a snapshot to resume."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._solvers.curves import arclength, fractions, interpolate, move_ends
from torchmam._solvers.gda.candidate import Candidate
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.problem import Guess, Problem
from torchmam._solvers.starts import cold_starts
from torchmam._solvers.system import System

_MOST_CELLS = 4096
_MOST_VALUES = 2**20  # in one path; the iteration holds about a hundred such arrays
_LARGE = 512  # variables, from which on a step's cost is arithmetic and a coarser first grid pays


def ladder(settings: GDA, width: int) -> list[int]:
    """The number of points on each grid, coarse to fine, for a model of `width` variables."""
    coarsest = 16 if width >= _LARGE else 32
    if settings.points is None:
        cells = [coarsest, 2 * coarsest, 4 * coarsest]
        while cells[-1] < _MOST_CELLS and 2 * cells[-1] * width <= _MOST_VALUES:
            cells.append(2 * cells[-1])
    else:
        cells = [settings.points - 1]
        # The error estimate wants three grids, even if the first is then very coarse.
        while settings.refine and cells[0] >= (8 if len(cells) < 3 else 1.5 * coarsest):
            cells.insert(0, cells[0] // 2)
    return [count + 1 for count in cells]


def enter(owner: int, problem: Problem, grids: Sequence[int], settings: GDA) -> list[Candidate]:
    """The first paths of a problem. Those of a snapshot come back on their grids, with their pasts."""
    found: list[Candidate] = []
    guesses = list(problem.guesses)
    while guesses:
        sizes = [len(guess.path) for guess in guesses]
        depth = next((d for d in range(len(grids), 1, -1) if sizes[:d] == list(grids[:d])[::-1]), 1)
        candidate = None
        for guess, points in zip(reversed(guesses[:depth]), grids, strict=False):
            candidate = Candidate(owner, *_resample(guess, problem, points), candidate)
        found += [candidate] if candidate else []
        del guesses[:depth]
    if any(candidate.coarser for candidate in found):
        return found
    # A symmetric guess would stay symmetric, and could pass for a minimum where it is only stationary.
    if problem.explore or all(is_symmetric(candidate.phi, problem) for candidate in found):
        start, end = problem.start.detach(), problem.end.detach()
        paths = cold_starts(System([problem.model], start), start[None], end[None], grids[0])[0]
        if settings.starts == "straight":
            paths = paths[: 1 if problem.explore or not found else 0]
        found += [Candidate(owner, path, torch.zeros_like(path)) for path in paths]
    return found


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
    known = fractions(len(phi), phi)
    if problem.duration is not None and guess.time is not None:
        time = guess.time.detach().to(start)
        known = (time - time[0]) / (time[-1] - time[0])
    elif problem.duration is None and len(phi) != points:
        known = arclength(phi)
    wanted = fractions(points, phi)
    return interpolate(phi, known, wanted), interpolate(theta, known, wanted) * problem.model._weight
