"""Turning the smooth bent starts of a field into a nucleus with fronts, by the noiseless flow."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._dynamics.curves import arclength, fractions, interpolate
from torchmam._dynamics.system import System
from torchmam._solvers.gda.descent import climb_mask, descent_start
from torchmam._solvers.gda.frame import Frame
from torchmam._solvers.gda.grading import graded_nodes, too_coarse
from torchmam._solvers.gda.settings import GDA

_BLOCK = 12  # steps between looks at the paths
_BLOCKS = 20
_STILL = 5e-3  # a block that moves no path by this share of its size is the last


def sharpened(system: System, paths: Tensor, grids: Sequence[int]) -> Tensor:
    """The paths `(B, M + 1, n)` after a preconditioned string method, on the first grid that resolves them.

    A front that is `r` times slower than the local dynamics takes `r` steps of this, but `r^2` of GDA. A path
    that flattens or fails keeps its shape, since a minimum may be bent where the flow's path is not.
    """
    frame = Frame(system, paths, torch.zeros_like(paths), None, GDA())
    bend = _bend(frame.lower(paths, paths)[0])
    for points in grids:
        plain = interpolate(paths, fractions(paths.shape[1], paths), fractions(points, paths))
        x = frame.lower(_with_fronts(system, plain), plain)[0]
        for block in range(_BLOCKS):
            x, moved = _flow(system, frame, x)
            good = (_bend(x) > 0.5 * bend) & (_bend(x) < 10 * bend)
            if not (good & (moved > _STILL)).any() or (block == 1 and points < grids[-1] and too_coarse(x)):
                break
        if not too_coarse(torch.where(good[:, None, None], x, 0.0)):
            break
    phi = torch.cat([plain[:, :1], frame.place(x[:, 1:-1]), plain[:, -1:]], 1)
    if system.positive:
        good = good & (phi >= 0).flatten(1).all(1)
    return torch.where(good[:, None, None], phi, plain)


def _with_fronts(system: System, paths: Tensor) -> Tensor:
    """Between uniform states, let the cells switch one after the other, in the order in which they lead.

    A large box that passes its barrier everywhere at once would break into many nuclei.
    """
    assert system.grid is not None
    start, chord = paths[:, :1], paths[:, -1:] - paths[:, :1]
    cells = (system.grid.components, -1)
    levels = chord.unflatten(-1, cells)
    if system.model._conserved() is not None or (levels.std(-1) > 1e-3 * levels.mean(-1).abs()).any():
        return paths
    lead = ((paths[:, paths.shape[1] // 2].unsqueeze(1) - start) * chord).unflatten(-1, cells).sum(-2)
    behind = lead.amax(-1, keepdim=True) - lead
    distance = torch.acos(1 - 2 * behind / behind.amax(-1, keepdim=True).clamp_min(1e-300)) / torch.pi
    s, width = fractions(paths.shape[1], paths).unsqueeze(-1), 2 / (paths.shape[1] - 1)
    switched = ((s * (1 + width) - distance) / width).clamp(0, 1)
    return start + chord * switched.repeat(1, 1, system.grid.components)


def _flow(system: System, frame: Frame, x: Tensor) -> tuple[Tensor, Tensor]:
    """One block of steps, and how far `(B,)` it moved each path for its size."""
    points = x.shape[1]
    climbing = climb_mask(descent_start(frame, x, system.drift(frame.place(x))), x)
    nodes = graded_nodes(x, None, climbing, points)
    step = torch.nn.functional.pad(torch.ones_like(x[0, 2:, :1]), (0, 0, 1, 1)) / frame.rates
    before = x = interpolate(x, arclength(x).nan_to_num(0.0), nodes)
    for _ in range(_BLOCK):
        x = x + frame.keep_totals(step * frame.basis.analyse(system.drift(frame.place(x)), 0))
        x = interpolate(x, arclength(x).nan_to_num(0.0), nodes)
    return x, vector_norm(x - before, dim=(1, 2)) / vector_norm(x, dim=(1, 2))


def _bend(x: Tensor) -> Tensor:
    """How far `(B,)` the paths, which start at zero, stray from their chords."""
    unit = torch.nn.functional.normalize(x[:, -1:], dim=-1, eps=1e-300)
    return vector_norm(x - (x @ unit.mT) * unit, dim=-1).amax(1)
