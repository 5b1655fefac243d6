"""Telling which attractor at one set of parameters continues which at another."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmam._analysis.states import Attractor, state_of
from torchmam._numerics.curves import wrapped
from torchmam.models._base import Model
from torchmam.models._working import with_time

_MARKS = 64  # of a cycle


def wraps_of(model: Model, state: Attractor) -> Tensor | None:
    """The turn after which each variable repeats, or 0, followed by the period of any forcing."""
    return model._with_clock()._wraps(with_time(model, state_of(state), 0.0))


def separation(first: Attractor, second: Attractor, wraps: Tensor | None) -> float:
    """The mean square distance from a point of one to the other, so a small cycle is near its centre."""
    offsets = _marks(first, wraps).unsqueeze(1) - _marks(second, wraps)
    squares = wrapped(offsets, wraps).square().sum(-1)
    return (squares.amin(0).mean() + squares.amin(1).mean()).item()


def exchanged(new: Sequence[Attractor], old: Sequence[Attractor], wraps: Tensor | None) -> bool:
    """Whether two attractors continue two others in the opposite order."""
    if not len(new) == len(old) == 2:
        return False
    kept, turned = (separation(new[0], a, wraps) + separation(new[1], b, wraps) for a, b in (old, old[::-1]))
    return turned < kept


def _marks(attractor: Attractor, wraps: Tensor | None) -> Tensor:
    """Under forcing the time is one more angle, since two orbits may differ only in their phase."""
    if isinstance(attractor, Tensor):
        return attractor[None]
    timed = torch.cat([attractor.path, attractor.time.unsqueeze(-1)], -1)
    return timed[:: max(1, len(timed) // _MARKS), : -1 if wraps is None else len(wraps)]
