"""Where the points of a geometric path go: closer together where it turns and where action is spent."""

from __future__ import annotations

import math

from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import avg_pool1d, normalize, pad

from torchmam._numerics.curves import arclength, fractions, interpolate, running_sum

_SAMPLES = 128
_ON_DESCENT = 0.25  # how much a free descent counts, beside a climb
_SHARPEST = 0.5  # radians a point; a path that turns faster on average is not resolved


def turns(x: Tensor) -> Tensor:
    """The angle `(..., M - 1)` by which the paths `(..., M + 1, m)` turn at each inner point."""
    return vector_norm(normalize(x.diff(dim=-2), dim=-1, eps=1e-300).diff(dim=-2), dim=-1).nan_to_num(0.0)


def too_coarse(x: Tensor) -> bool:
    """Whether a front crosses more than its own width from point to point, on one of the paths."""
    return bool(turns(x).mean(-1).max() > _SHARPEST)


def graded_nodes(x: Tensor, y: Tensor | None, climbing: Tensor | None, points: int) -> Tensor:
    """Fractions of arclength `(B, points)` for the paths `x, y (B, M + 1, m)`.

    A small nucleus in a large box climbs for a few per cent of its path, which `climbing (B, M + 1, 1)`
    marks. Without that mark the grading is milder: fine cells let a spiral add turns without end.
    """
    s, samples = arclength(x).nan_to_num(0.0), fractions(_SAMPLES + 1, x)
    care = 1.0 if climbing is None else climbing[:, 1:, 0].clamp_min(_ON_DESCENT)
    measure = _share(s.diff(dim=1) * care) + _share(
        _on_cells(pad(turns(x), (1, 1), "replicate")) * care**0.5, math.pi
    )
    if y is not None:
        measure = measure + 0.5 * _share(
            _on_cells(vector_norm(y, dim=-1).nan_to_num(0.0, 0.0)) * s.diff(dim=1)
        )
    gaps = interpolate(s.unsqueeze(-1), _share(measure.diff(dim=1)), samples).diff(dim=1).mT
    # The spacing must vary smoothly from point to point, or the differences lose their order.
    finest, blur = (0.3, 31) if climbing is None else (0.05, 15)
    gaps = gaps.clamp_min(finest / _SAMPLES).log()
    for _ in range(3):
        gaps = avg_pool1d(pad(gaps, (blur // 2,) * 2, "replicate"), blur, 1)
    return interpolate(_share(gaps.exp()).mT, samples, fractions(points, x)).squeeze(-1)


def _on_cells(values: Tensor) -> Tensor:
    return 0.5 * (values[:, 1:] + values[:, :-1])


def _share(pieces: Tensor, least: float = 1e-300) -> Tensor:
    """The running sum over the total, which counts as at least `least`."""
    running = running_sum(pieces)
    return running / running[..., -1:].clamp_min(least)
