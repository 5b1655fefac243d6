"""The flow of a small system over many turns.

`follow_flow` is of second order, which suits a descent. For one turn after another, LSODA's high orders take
a tenth of the work, and it turns to implicit steps by itself.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.integrate import LSODA
from torch import Tensor

from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._limits import FEW_FOR_LSODA
from torchmam._numerics.curves import interpolate

FENCE = 1e3  # spans, beyond which a point slows down, since its blow-up would end the run for all
_TOLERANCE = 3e-6  # spans
_PER_SPAN = 8  # steps, at the least, in half a period
_PER_DURATION = 200
_CHECK = 12  # steps between two looks at whether all are done
_HALF_TURN = 1.0  # the span of an angle
_FILLED = 8  # points in each, where a step is longer
_FOREVER = 1e30
_MOST_STEPS = 50_000


def long_trails(
    system: System,
    x: Tensor,
    scales: Scales,
    steps: int,
    done: Callable[[Tensor], Tensor] | None = None,
    *,
    backward: bool = False,
    duration: float = _FOREVER,
) -> tuple[Tensor, Tensor]:
    """From `x (K, n)`, the points `(K, S, n)` and their times `(S,)`, until all are `done` or at rest."""
    chart, span, n = scales.chart(system), scales.span[0].cpu().numpy(), x.shape[-1]
    origin = scales.coordinates(x[None])[0].cpu().numpy()
    bounded = np.ones(n) if system.wraps is None else (system.wraps == 0).cpu().numpy()

    def states(offsets: np.ndarray) -> Tensor:
        return torch.from_numpy(origin + span * offsets).to(x.device)

    def rates(_: float, flat: np.ndarray) -> np.ndarray:
        offsets = flat.reshape(-1, n)
        drift = chart.drift(states(offsets)[None])[0].cpu().numpy() / span
        drift /= 1 + (np.square(offsets / FENCE) @ bounded)[:, None] ** 4
        return np.where(np.isfinite(drift), -drift if backward else drift, 0.0).ravel()

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a failed step ends the trail, which the caller sees
        options = {"rtol": 1e-12, "atol": _TOLERANCE, "lband": n - 1, "uband": n - 1}
        if system.clocked:  # a long step would miss a pulse
            options["max_step"] = min(span[0, -1] / _PER_SPAN, duration / _PER_DURATION)
        first = min(_first(rates, x), 1e-3 * duration, options.get("max_step", _FOREVER))
        stepper = LSODA(rates, 0.0, np.zeros(origin.size), duration, first_step=first, **options)
        points, times = [stepper.y.copy()], [0.0]
        while len(times) <= steps and stepper.status == "running" and stepper.step() is None:
            # A uniform rotation is integrated exactly, in steps of any number of turns.
            turned = (abs(stepper.y - points[-1]).reshape(-1, n) * (bounded == 0)).max()
            if turned > _HALF_TURN:
                between = (
                    times[-1]
                    + (stepper.t - times[-1]) / turned * np.arange(1, min(_FILLED * turned, steps)) / _FILLED
                )
                points += list(stepper.dense_output()(between).T)
                times += between.tolist()
                if len(times) > steps:
                    break
            points.append(stepper.y.copy())
            times.append(stepper.t)
            if len(times) % _CHECK == 0:
                moved = abs(points[-1] - points[-_CHECK]).max()
                if moved < _TOLERANCE and times[-1] > 2 * times[-_CHECK] > 0:
                    break
                if done is not None and done(scales.states(states(points[-1].reshape(-1, n))[None])[0]).all():
                    break
    trails = states(np.reshape(points, (len(times), -1, n)))
    return scales.states(trails).transpose(0, 1), x.new_tensor(times)


def flow_for(
    system: System, x: Tensor, duration: float, times: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The trail `(S, n)` from `x (n,)` over a duration, with its times: these, or else its own."""
    marks = torch.stack([x, x + duration * system.drift(x[None])[0].nan_to_num(0.0, 0.0, 0.0)])
    if torch.equal(*marks):
        trail, clock = marks, x.new_tensor([0.0, duration])
    else:
        sizes = torch.stack([x, 0 * x if x[: len(x) - system.clocked].any() else marks[1]])
        if system.clocked:
            sizes[1, -1] = duration
        scales = Scales(system, sizes[None])
        if len(x) <= FEW_FOR_LSODA:

            def escaped(now: Tensor) -> Tensor:
                return scales.distance(now[None], x[None, None])[0] > FENCE

            (trail,), clock = long_trails(system, x[None], scales, _MOST_STEPS, escaped, duration=duration)
        else:
            step = x.new_full((1, 1), 1e-3 * duration)
            trails, clocks = follow_flow(
                system, x[None, None], scales, step, duration=duration, tolerance=1e-4
            )
            trail, clock = trails[0, 0], clocks[0, 0]
        if clock[-1] < (1 - 1e-6) * duration:  # it has come to rest, or run away
            trail, clock = torch.cat([trail, trail[-1:]]), torch.cat([clock, clock.new_tensor([duration])])
    return (trail, clock) if times is None else (interpolate(trail, clock, times), times)


def _first(rates: Callable[[float, np.ndarray], np.ndarray], x: Tensor) -> float:
    """LSODA's own first step is a share of the whole run, which here has no end."""
    here = rates(0.0, np.zeros(x.numel()))
    rate = abs(rates(0.0, np.full(x.numel(), 1e-4)) - here).max() / 1e-4
    return 1e-3 / max(rate, abs(here).max(), 1e-20)
