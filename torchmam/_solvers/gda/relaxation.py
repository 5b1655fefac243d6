"""Iterating a batch of paths, each of which backs off on its own when it oscillates or blows up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchmam._dynamics.system import System
from torchmam._solvers.gda.anderson import Anderson
from torchmam._solvers.gda.scheme import UpwindScheme
from torchmam._solvers.gda.settings import GDA

WINDOW = 12  # steps between looks at a path's health
_BLOW_UP = 0.25  # a step that moves a path by this share of its size has blown up
_LINEAR = 0.02  # below this share the iteration is near enough to linear to extrapolate
_WINDOWS = 4  # windows over which oscillation is judged
_MOST_FOR_OSCILLATION = 5


class Relaxation:
    """The paths `phi, p (B, M + 1, n)` under GDA. Every decision is a mask, so the host never waits.

    Attributes:
        state: finite at all times, since a member that blows up goes back to its calmest state.
        residual: `(B,)`, of the discrete Hamilton equations after preconditioning, relative.
        backoffs: `(B,)`, how often each member has backed off.
    """

    def __init__(self, scheme: UpwindScheme, phi: Tensor, p: Tensor, backoffs: Sequence[float] | None = None):
        self.scheme = scheme
        self.state = scheme.lower(phi, p)
        self.residual = torch.full_like(phi[:, 0, 0], math.inf)
        self.backoffs = torch.zeros_like(self.residual) if backoffs is None else phi.new_tensor(backoffs)
        scheme.set_backoffs(self.backoffs)
        self._calmest, self._least = self.state, self.residual
        self._mark, self._marked_residual = self.state, self.residual
        self._travelled = torch.zeros_like(self.residual)
        self._size = _norm(self.state)
        self._anderson = Anderson(self.state) if scheme.settings.accelerate else None
        self._jump: Tensor | None = None  # kept for the next step, so that `state` is the one judged
        self._windows = 0

    def advance(self, steps: int) -> None:
        """Take up to one window of steps, then judge them."""
        state, weigh = self.state, self.scheme.spacing.weigh
        for left in range(steps, 0, -2):
            base = state if self._jump is None else state + self._jump
            before = self.scheme.step(base) if left > 1 else base
            state = self.scheme.step(before)
            move = _norm(weigh(state - before))
            self._travelled = self._travelled + 2 * move
            if self._anderson is not None:
                jump = weigh(self._anderson.jump(state, weigh(state - base)))
                self._jump = torch.where(_each(move < _LINEAR * self._size), jump, 0.0)
        self._judge(state, move)

    def _judge(self, state: Tensor, move: Tensor) -> None:
        size = _norm(state)
        blown = ~((move < _BLOW_UP * size) & (size < 30 * self._size))
        residual = torch.where(blown, math.inf, move / (self.scheme.mobility * _yardstick(state)))
        self._calmest = torch.where(_each(residual < self._least), state, self._calmest)
        self._least = torch.minimum(residual, self._least)
        self.state, self.residual = torch.where(_each(blown), self._calmest, state), residual
        back_off = fresh = blown | self._oscillating()
        if (shifted := self.scheme.watch_descent(self.state)) is not None:
            # The equations have changed, so the last move says nothing about the new ones.
            self.residual, fresh = torch.where(shifted, residual.clamp_min(1e-3), residual), fresh | shifted
        self.backoffs = self.backoffs + back_off
        self.scheme.set_backoffs(self.backoffs)
        if self._anderson is not None and self._jump is not None:
            self._anderson.forget(fresh)
            self._jump.masked_fill_(_each(fresh), 0.0)

    def _oscillating(self) -> Tensor:
        """Much travel, little displacement and no fall in the residual. Leaving a saddle is none of these."""
        self._windows += 1
        if self._windows % _WINDOWS:
            return torch.zeros_like(self.residual, dtype=torch.bool)
        circling = _norm(self.scheme.spacing.weigh(self.state - self._mark)) < 0.3 * self._travelled
        stuck = (self.residual > 0.5 * self._marked_residual) & (self.residual > 1e-7)
        self._mark, self._marked_residual = self.state, self.residual
        self._travelled = torch.zeros_like(self._travelled)
        return circling & stuck & (self.backoffs < _MOST_FOR_OSCILLATION)


def search(
    system: System, paths: Tensor, durations: Tensor | None, steps: int, settings: GDA
) -> tuple[Tensor, Tensor]:
    """Take `steps` steps from the coarse `paths (B, M + 1, n)`. Returns finite paths and momenta `p`."""
    paths, rest = paths.detach(), torch.zeros_like(paths)
    relaxation = Relaxation(UpwindScheme(system, paths, rest, durations, settings, graded=False), paths, rest)
    for done in range(0, steps, WINDOW):
        relaxation.advance(min(WINDOW, steps - done))
    phi, p = relaxation.scheme.lift(relaxation.state)
    finite = _each((phi + p).isfinite().flatten(1).all(1))
    return torch.where(finite, phi, paths), torch.where(finite, p, rest)


def _yardstick(state: Tensor) -> Tensor:
    """The size `(B,)` of a displacement that would change the action by about as much as the action is."""
    x, y = state.chunk(2, -1)
    work = (x.diff(dim=1) * y[:, 1:]).sum((1, 2)).abs()
    size = _norm(state)
    return (work * state.shape[1]).sqrt().clamp(0.02 * size, size)


def _norm(values: Tensor) -> Tensor:
    return vector_norm(values, dim=(1, 2))


def _each(mask: Tensor) -> Tensor:
    return mask[:, None, None]
