"""Coarse meshes for paths given as polygons."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmam._numerics.curves import fractions, running_sum
from torchmam._numerics.piecewise import equidistributed
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.mesh import Mesh, lowered, norms, polygon

DEGREE = 2
ELEMENTS = 12
FOCUS = 0.3  # radians in each e-fold of decay, from which the turns around a stable state matter
_MOST_ELEMENTS = 96
_FINE_TURN = 1.2  # radians in one element of a fine mesh
_FOLDS = 2.6  # e-folds of the distance from a fixed point, in one such element
_NEAR = 0.25  # of the extent, times the root of the tolerance: the action so near a fixed point is negligible
_TURN = 1.1  # radians that one element may turn through


def fit(
    bvp: BoundaryProblem,
    path: Tensor,
    momenta: Tensor | None = None,
    times: Tensor | None = None,
    *,
    turning: Tensor | bool = True,
    least: int = ELEMENTS,
) -> Mesh:
    """A coarse mesh along `path (B, M + 1, n)`. Members that are `turning` get elements for their turns."""
    sides = path.diff(dim=1)
    lengths = norms(sides, bvp.metric)
    total = lengths.sum(1, keepdim=True).clamp_min(1e-150)
    share = lengths / total + 1e-9
    if bvp.durations is None:
        # Arclength stands in for time. Each element's duration is then found anew.
        times = running_sum(share) * least / bvp.rate.unsqueeze(-1)
        turns = _turns(path, sides / lengths.clamp_min(1e-150).unsqueeze(-1), bvp.metric) / _TURN
        winding = (turns.sum(1, keepdim=True) - 3).clamp_min(0) / turns.sum(1, keepdim=True).clamp_min(1e-9)
        need = least * share + turning * winding * turns
    else:
        times = (
            fractions(path.shape[1], path).expand(len(path), -1) if times is None else times - times[:, :1]
        )
        times = times / times[:, -1:]
        need = 0.5 * least * (share + times.diff())
        times = times * bvp.durations.unsqueeze(-1)
    monitor = running_sum(need.nan_to_num(1.0))
    elements = min(math.floor(monitor[:, -1].max().item() + 0.5), _MOST_ELEMENTS)
    fine = polygon(path, times, torch.zeros_like(path) if momenta is None else momenta)
    return fine.resample(equidistributed(times, monitor, elements), DEGREE)


def follow(
    bvp: BoundaryProblem,
    path: Tensor,
    times: Tensor,
    degree: int,
    tolerance: float,
    afforded: Callable[[int], int],
) -> Mesh:
    """A fine mesh along one `path (1, M + 1, n)` whose `times` are about right.

    It has elements for its length, for its turns, and for each few e-folds of its way from a fixed point.
    `afforded` says how many of those it may have.
    """
    sides = path.diff(dim=1)
    lengths = norms(sides, bvp.metric)
    need = lengths / lengths.sum().clamp_min(1e-150) + 1e-9
    need = need + _turns(path, sides / lengths.clamp_min(1e-150).unsqueeze(-1), bvp.metric) / _FINE_TURN
    for end in (path[:, :1], path[:, -1:]):
        distance = norms(path - end, bvp.metric)
        near = _NEAR * math.sqrt(tolerance) * distance.max().clamp_min(1e-150)
        need = need + (distance.clamp_min(near).log().diff() / _FOLDS).abs()
        need = need + (distance.clamp_max(near) / near).diff().abs()
    monitor = running_sum(need.nan_to_num(1.0))
    elements = afforded(math.ceil(monitor[0, -1].item()))
    fine = polygon(path, times, torch.zeros_like(path[..., :1]).expand_as(path))
    return fine.resample(equidistributed(times, monitor, elements), degree)


def refit(bvp: BoundaryProblem, mesh: Mesh, least: int) -> Mesh:
    """The same paths with their nodes spread out again. Turns are smoothed away, except out of a focus."""
    turning = (bvp.turning > FOCUS).unsqueeze(-1)
    path, momenta, times = mesh.even_path(6), mesh.even_values(mesh.momenta, 6), mesh.even_times(6)
    return fit(bvp, path, momenta, times, turning=turning, least=least)


def _turns(path: Tensor, directions: Tensor, metric: Tensor) -> Tensor:
    """The angle turned along each side `(B, M)`. Loops too small to matter do not count."""
    cosines = (lowered(directions[:, :-1], metric) * directions[:, 1:]).sum(-1)
    from_start, from_end = norms(path - path[:, :1], metric), norms(path - path[:, -1:], metric)
    visible = torch.minimum(from_start, from_end) > 0.03 * from_start.amax(1, keepdim=True)
    angles = torch.nn.functional.pad(cosines.clamp(0.5, 1).acos(), (1, 1)) * visible
    return 0.5 * (angles[:, :-1] + angles[:, 1:])
