"""Angles on which H does not depend, such as the azimuth about an axis of symmetry.

The lowest winding of such an angle has no momentum, and may take hundreds of turns. So the problem is solved
without it. That is exact if the path rests anywhere, since there the angle can take any value for free.
"""

from __future__ import annotations

import copy
import dataclasses

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._numerics.curves import running_sum
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.log import Log
from torchmam._problem.problem import Callback, Guess, Problem, Progress
from torchmam._problem.result import Result
from torchmam._routes.methods.base import Subsolver
from torchmam._routes.progress import as_progress, readings
from torchmam.models._base import Model, Parameters

_UNFELT = 1e-12  # of H, for one radian
_AT_REST = 2e-3  # of the fastest speed on the path


class _Without(Model):
    def __init__(self, model: Model, kept: Tensor, like: Tensor) -> None:
        self._inner, self._parameters, self._covering = copy.copy(model), model._parameters, True
        self._kept, self._like, self._size = kept, like, len(kept)

    def padded(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], len(self._like)).index_copy(-1, self._kept, x)

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        return self._inner._h(self.padded(phi), self.padded(theta), p)

    def _wraps(self, like: Tensor) -> Tensor | None:
        wraps = self._inner._wraps(self._like)
        return wraps[self._kept] if wraps is not None and wraps[self._kept].any() else None


def without_cyclic_angles(problem: Problem, log: Log, solve: Subsolver, callback: Callback) -> Result | None:
    """The result, if the problem has such angles and can do without them."""
    start, end = problem.start.detach(), problem.end.detach()
    system = System([problem.model], start)
    if system.wraps is None or system.clocked or problem.duration or problem.free:
        return None
    shares, phases, p = seeded_normal(3, 1, 8, len(start), like=start)
    energy, force, _ = system.gradients(torch.lerp(start, end, shares.sigmoid()) + system.wraps * phases, p)
    cyclic = (system.wraps > 0) & (force.abs() <= _UNFELT * energy.abs().max()).all(1)[0]
    if cyclic.all() or not cyclic.any():
        return None
    kept = (~cyclic).nonzero()[:, 0]
    model = _Without(problem.model, kept, start)
    guesses = tuple(Guess(guess.path[:, kept], None, guess.time) for guess in problem.guesses)

    def with_angles(progress: Progress) -> None:
        (row,) = readings(progress)
        whole = row._replace(
            guesses=lambda: [
                dataclasses.replace(
                    g,
                    path=model.padded(g.path),
                    momentum=None if g.momentum is None else model.padded(g.momentum),
                )
                for g in row.guesses()
            ]
        )
        callback(as_progress(progress, [whole]))

    found, own = solve(Problem(model, start[kept], end[kept], None, guesses, problem.explore), with_angles)
    log.absorb(own, "without the cyclic angles")
    path, momentum = model.padded(found.path), model.padded(found.momentum)
    drift, velocity = (system.velocity(path[None], own[None])[1][0] for own in (0 * momentum, momentum))
    speed = drift[:, kept].norm(dim=-1)
    if not (found.converged and (found.saddle is not None or speed[[0, -1]].min() <= _AT_REST * speed.max())):
        return None
    rest = int((speed if found.saddle is None else (found.path - found.saddle).norm(dim=-1)).argmin())
    turned = start + running_sum(0.5 * (velocity[1:] + velocity[:-1]).mT * found.time.diff()).mT
    way = torch.where(drift[rest] < 0, -1.0, 1.0)
    missing = way * ((way * (end - turned[-1])) % system.wraps) * cyclic
    wait = (missing / drift[rest]).nan_to_num(0.0, 0.0, 0.0).max()
    later = (torch.arange(len(path), device=path.device) >= max(rest, 1)).to(path)
    path = torch.where(cyclic, turned + later.unsqueeze(-1) * missing.nan_to_num(0.0), path)
    rule = found._quadrature
    return dataclasses.replace(
        found,
        path=path,
        momentum=momentum,
        time=found.time + later * wait,
        saddle=None if found.saddle is None else torch.where(cyclic, path[rest], model.padded(found.saddle)),
        local_minima=(),
        _quadrature=rule and rule._replace(phi=model.padded(rule.phi), theta=model.padded(rule.theta)),
        _memory=None,
    )
