"""Long one-dimensional grids, in their smoothest modes: a Newton step costs the cube of the size.

The number of modes grows until the action stops changing, and the nucleus is then checked on the full grid.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, chart_for, wants_logs
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import polish, spectrum, unstable_count
from torchmam._dynamics.system import System
from torchmam._solvers.newton.basis import degree_for
from torchmam._solvers.newton.run import element_bytes
from torchmam._solvers.newton.settings import Newton
from torchmam._solvers.problem import Problem
from torchmam._solvers.result import Result
from torchmam.models._grid import Grid

SHARE = 0.3  # of the tolerance, for the modes left out
_FIRST = 25  # modes for each component
_FEW_CELLS = 72  # a grid this short is solved whole
_LARGEST = 2048  # variables, for the dense check of the nucleus


def sizes(variables: int, grid: Grid | None, settings: Newton) -> list[int | None]:
    """The numbers of modes to try, with `None` for the whole problem. Empty if nothing fits in memory."""

    def fits(size: int) -> bool:
        return 24 * element_bytes(size, degree_for(size)) <= settings.memory * 1e9

    counts: list[int | None] = []
    if grid is not None and len(grid.shape) == 1 and grid.cells > _FEW_CELLS and variables <= _LARGEST:
        count = _FIRST
        while count < 0.6 * grid.cells and fits(count * grid.components):
            counts.append(count)
            count = 2 * int(0.75 * count) + 1
    return [*counts, None] if fits(variables) else counts * (len(counts) > 1)


def ladder(problems: Sequence[Problem], settings: Newton) -> list[int | None]:
    """The `sizes` for these problems. Logarithms have no smooth modes."""
    ends = torch.stack([torch.stack([problem.start, problem.end]) for problem in problems]).detach()
    system = System([problems[0].model], ends)
    return sizes(system.width, None if wants_logs(system, ends) else system.grid, settings)


def smooth_chart(system: System, ends: Tensor, count: int) -> Chart:
    """Coordinates along `count` modes, and along what else it takes to join the `ends (B, 2, n)`."""
    assert system.grid is not None
    rows = torch.block_diag(*[_modes(system.grid, count, ends)] * system.grid.components)
    chords = torch.nn.functional.normalize(ends[:, 1] - ends[:, 0], dim=-1, eps=1e-300)
    rows = torch.cat([rows, chords])
    if (conserved := system.model._conserved()) is not None and len(conserved):
        totals = torch.linalg.qr(conserved.to(ends).mT)[0]
        rows = rows - rows @ totals @ totals.mT
    _, sizes, basis = torch.linalg.svd(rows, full_matrices=False)
    basis = basis[sizes > 1e-9]
    return Chart(system, ends[:, 0] - ends[:, 0] @ basis.mT @ basis, basis, basis)


def confirmed(problem: Problem, coarse: Result, fine: Result, tolerance: float) -> Result | None:
    """`fine` with its nucleus on the full grid, if more modes would change nothing."""
    change = abs(fine.action.item() - coarse.action.item())
    if not (
        fine.converged and change <= max(SHARE * tolerance * fine.action.item(), SHARE * fine.error_estimate)
    ):
        return None
    fine = dataclasses.replace(fine, error_estimate=fine.error_estimate + change)
    if fine.saddle is None:
        return fine
    system, rough = System([problem.model], problem.start), fine.saddle.unsqueeze(0)
    chart = chart_for(system, rough.unsqueeze(0), problem.model._conserved(), logs=False)
    scale = (fine.path - fine.path[0]).abs().max().reshape(1, 1)
    point, found = polish(chart, chart.coordinates(rough), scale, iterations=6)
    if not found.item() or unstable_count(spectrum(linearise(chart, point)[1])) != fine.unstable_directions:
        return None
    return dataclasses.replace(fine, saddle=chart.state(point)[0])


def _modes(grid: Grid, count: int, like: Tensor) -> Tensor:
    """The first eigenvectors of the Laplacian, `(count, cells)`."""
    angle = math.pi * grid.coordinates(like)[0] / grid.lengths[0]
    order = torch.arange(count, dtype=like.dtype, device=like.device).unsqueeze(-1)
    odd = order % 2 if grid.boundary == "periodic" else 0 * order
    return torch.nn.functional.normalize(torch.cos((order + odd) * angle - odd * math.pi / 2), dim=-1)
