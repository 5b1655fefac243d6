"""The flow with the momentum that the linear theory would give it, followed backwards from a point.

Unlike that theory's own path, it turns at the true frequency, and degenerate noise can drive it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.neighbourhoods import Neighbourhood
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.trails import long_trails

_STEPS = 4000
_OFF = 0.01  # of the way to the attractor
_FADING = 12  # steps, over which that is made up
_DIVERGED = 1e3  # times its first level: the pumping has lost hold of the flow


class _Pumped(Chart):
    def __init__(self, near: Neighbourhood) -> None:
        vars(self).update(vars(near.chart))
        self.positive, self._near = False, near

    def drift(self, phi: Tensor) -> Tensor:
        return self._near.chart.velocity(phi, self._near.momenta(phi[0])[0][None])[1]


def pumped_path(near: Neighbourhood, z: Tensor, folds: float) -> tuple[Tensor, Tensor] | None:
    """To `z (n,)` from `folds` e-folds nearer to the attractor, with its times, if the flow gets there."""
    system, first = _Pumped(near), near.momenta(z[None])[1]
    anchor = near.anchor(z)
    marks = torch.stack([z, anchor.centre, *([] if near.cycle is None else [anchor.centre + near.extent])])

    def over(x: Tensor) -> Tensor:
        level = near.momenta(x)[1] / first
        return (level < math.exp(-2 * folds)) | ~(level < _DIVERGED)

    # The pumping may leave a saddle at rest.
    here, inward = (
        system.drift(torch.lerp(z, anchor.centre, share)[None, None]).norm() for share in (0.0, _OFF)
    )
    begin = torch.lerp(z, anchor.centre, _OFF) if here < 0.5 * inward else z
    (trail,), ages = long_trails(
        system, begin[None], Scales(system, marks[None]), _STEPS, over, backward=True
    )
    inside = near.momenta(trail)[1] < first * math.exp(-2 * folds)
    if not inside[-1]:
        return None
    count = len(trail) - int(inside.flip(0).cumprod(0).sum()) + 1
    trail = trail + (z - begin) * (-ages / ages[min(_FADING, count - 1)]).exp().unsqueeze(-1)
    return trail[:count].flip(0), ages[count - 1] - ages[:count].flip(0)
