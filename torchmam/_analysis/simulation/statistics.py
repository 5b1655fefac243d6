"""Confidence intervals for mean escape times, and for the slope of their logarithm."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np


class MeanTime(NamedTuple):
    mean: float
    low: float
    high: float
    escapes: float  # how many exponential times would tell as much: the variance of log(mean) is 1 / this


def mean_time(times: np.ndarray, escaped: np.ndarray, confidence: float) -> MeanTime:
    """From times that were cut off where `escaped` is false.

    With none cut off this is the plain mean. Its interval is exact for exponential times, and is widened
    if they scatter more. Otherwise the wait is taken to be memoryless, but only after the first quarter of
    the escapes: the delay before any run can arrive would bias the usual total time over escapes.
    """
    from scipy.special import gammaincinv

    tail = (1 - confidence) / 2
    if np.isinf(times).any():
        return MeanTime(math.inf, math.inf, math.inf, 0.0)
    if escaped.all():
        scatter = times.var(ddof=1) / times.mean() ** 2 if len(times) > 1 and times.any() else 1.0
        count = len(times) / max(1.0, scatter)
        total, unseen = count * times.mean(), 0
    else:
        early = int(escaped.sum()) // 4
        cut = np.sort(times)[early - 1] if early else 0.0
        count, unseen = int(escaped.sum()) - early, 1  # the next escape may have been about to happen
        total = count * np.minimum(times, cut).mean() + (1 - early / len(times)) * (times - cut).clip(0).sum()
    low = total / gammaincinv(count + unseen, 1 - tail)
    if count == 0:
        return MeanTime(math.inf, low, math.inf, 0.0)
    return MeanTime(total / count, low, total / gammaincinv(count, tail), count)


def log_slope(
    sizes: list[float], estimates: list[MeanTime], confidence: float
) -> tuple[float, tuple[float, float]] | tuple[None, None]:
    """Weighted least squares. The interval grows if the points are significantly off the line."""
    from scipy.special import chdtri, ndtri, polygamma

    usable = [
        (size, e.mean, e.escapes) for size, e in zip(sizes, estimates, strict=True) if 0 < e.mean < math.inf
    ]
    if len({size for size, _, _ in usable}) < 2:
        return None, None
    x, means, escapes = np.array(usable).T
    y, weights = np.log(means), 1 / polygamma(1, escapes)
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    slope = float(weights @ (x * y) / (weights @ x**2))
    misfit, freedom = weights @ (y - slope * x) ** 2, max(len(x) - 2, 1)
    excess = misfit / freedom if misfit > chdtri(freedom, 0.05) else 1.0
    margin = float(ndtri((1 + confidence) / 2) * math.sqrt(excess / (weights @ x**2)))
    return slope, (slope - margin, slope + margin)
