"""Strings that move with the noiseless flow, and the saddles that they come to cross."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.curves import arclength, fractions, interpolate
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import spectrum

_STEPS = 8  # in a round
_LONGEST_MOVE = 0.05  # of the scale, in one step


def relax(chart: Chart, strings: Tensor, scale: Tensor) -> Tensor:
    """One round of the simplified string method of E, Ren and Vanden-Eijnden, J. Chem. Phys. 126, 164103.

    `strings` is `(B, M + 1, m)` and `scale` is `(B, 1, m)`. Steps are linearly implicit, so that only the
    fastest growing mode limits them, and a fine grid takes no more than a coarse one.
    """
    eye = torch.eye(strings.shape[-1], dtype=strings.dtype, device=strings.device)
    for step in range(_STEPS):
        inner = strings[:, 1:-1]
        jacobian = linearise(chart, inner)[1]
        if step == 0:
            eigenvalues = spectrum(jacobian[:, ::3])
            rate = torch.maximum(2 * eigenvalues.real, eigenvalues.abs().amin(-1, keepdim=True)).amax((1, 2))
        move = torch.linalg.solve_ex(rate[:, None, None, None] * eye - jacobian, chart.drift(inner))[0]
        move = move * (_LONGEST_MOVE / (move / scale).abs().amax(-1, keepdim=True)).clamp_max(1)
        moved = torch.cat([strings[:, :1], inner + move.nan_to_num(0.0, 0.0, 0.0), strings[:, -1:]], 1)
        strings = respace(chart, moved, scale, strings.shape[1])
    return strings


def respace(chart: Chart, strings: Tensor, scale: Tensor, points: int) -> Tensor:
    """Spread points by arclength, closer at the ends, where a saddle sits near a bifurcation."""
    s = fractions(points, strings)
    wanted = s - 0.8 * torch.sin(2 * torch.pi * s) / (2 * torch.pi)
    return interpolate(strings, arclength(measured(chart, strings, scale)), wanted)


def measured(chart: Chart, z: Tensor, scale: Tensor) -> Tensor:
    """Coordinates to measure lengths in. In logarithms the empty part of a field would count the most."""
    if chart.logs is None or chart.grid is None or chart.grid.cells == 1:
        return z / scale
    return chart.state(z)


def partings(chart: Chart, strings: Tensor, scale: Tensor, attracts: Tensor) -> Tensor:
    """`(B, M)`: whether the flow along the string runs away from each segment on both sides.

    `attracts (B, 2)` says which ends are stable. The flow runs away from one that is not.
    """
    place = measured(chart, strings, scale)
    nudge = 1e-6 * (strings[:, 2:] - strings[:, :-2]).div(scale).norm(dim=-1, keepdim=True)
    drift = chart.drift(strings[:, 1:-1])
    ahead = strings[:, 1:-1] + nudge * drift / (drift / scale).norm(dim=-1, keepdim=True).clamp_min(1e-300)
    onward = ((measured(chart, ahead, scale) - place[:, 1:-1]) * (place[:, 2:] - place[:, :-2])).sum(-1) > 0
    onward = torch.cat([~attracts[:, :1], onward, attracts[:, 1:]], 1)
    return onward[:, 1:] & ~onward[:, :-1]
