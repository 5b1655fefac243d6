"""One step of Algorithms 1 to 4 of Zakine and Vanden-Eijnden, Phys. Rev. X 13, 041044 (2023)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm
from torch.nn.functional import pad

from torchmam._dynamics.system import System
from torchmam._numerics.curves import fractions
from torchmam._solvers.gda.descent import has_fronts
from torchmam._solvers.gda.frame import Frame
from torchmam._solvers.gda.grading import graded_nodes
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.gda.spacing import DescentSpacing, Spacing
from torchmam._solvers.gda.upwind import difference, solve_upwind

_AT_REST = 2e-3  # an end this slow, relative to the fastest drift on the path, is a fixed point
_KEPT = 0.2  # the share of a concentration that one sweep must leave


class UpwindScheme:
    """The iteration for a batch of paths on one grid. A state is `(B, M + 1, 2 m)`: `x`, then `y`.

    Nothing here reads from the device after set-up, and nothing loops over the points of a path.
    Unless `graded`, the points of a geometric path are evenly spaced, as in the paper.
    """

    def __init__(
        self,
        system: System,
        phi: Tensor,
        p: Tensor,
        durations: Tensor | None,
        settings: GDA,
        *,
        graded: bool = True,
    ):
        self.system, self.durations, self.settings = system, durations, settings
        self.frame = Frame(system, phi, p, durations, settings)
        self._ends = phi[:, :1], phi[:, -1:]
        self._inverse_dt = None
        if durations is not None:
            self._inverse_dt = ((phi.shape[1] - 1) / durations).unsqueeze(-1).expand(phi.shape[:2])
        (first, last), self._absorbing = self._classify_ends(phi)
        self._free = torch.cat([first, torch.ones_like(phi[:, 2:, 0]), last], 1).unsqueeze(-1)
        self._x_share = 0.5 * pad(torch.ones_like(phi[0, 2:, :1]), (0, 0, 1, 1))
        self.spacing = self._choose_spacing(phi, p, graded and durations is None and not self.frame.verbatim)
        # Critically damped waves can share one evaluation of H. Others need the paper's alternation.
        self._passes = [(-1, 1)] if settings.precondition and settings.alpha is None else [(-1,), (1,)]
        # Algorithm 1 takes its source one point upwind. That costs an order, and fails for stiff modes.
        self._upwind_source = settings.order == 1 and durations is not None and not settings.precondition
        self.set_backoffs(torch.zeros_like(phi[:, 0, 0]))

    def set_backoffs(self, backoffs: Tensor) -> None:
        """Each unit of `backoffs (B,)` halves alpha and shortens the step, unless the user fixed them."""
        settings, frame = self.settings, self.frame
        shrink = 0.5 ** backoffs.unsqueeze(-1)
        alpha = shrink.clamp_min(1 / 16) if settings.alpha is None else torch.ones_like(shrink)
        self._alpha = alpha.unsqueeze(-1)
        self._stiffness = frame.rate + frame.friction / alpha
        if settings.step is None:
            self._damping = self._stiffness / shrink.sqrt()
        else:
            unit = self._stiffness if settings.precondition else torch.ones_like(self._stiffness)
            self._damping = unit / settings.step
        self._y_share = (1 - self._x_share) * self._free / self._alpha
        self._slide = None
        if self.durations is None and not frame.verbatim:
            self._slide = self._damping.repeat_interleave(frame.width, 1).unsqueeze(1)
        self.step_size = 1 / self._damping.amin(1)  # of the slowest mode
        # A move over this is a residual, relative to the forces that a displacement of the same size meets.
        self.mobility = ((frame.rate + frame.friction) / self._damping).amin(1)

    def lower(self, phi: Tensor, p: Tensor) -> Tensor:
        """The state for the paths `phi, p (B, M + 1, n)`."""
        x, y = self.frame.lower(phi, p)
        state = torch.cat([x, y * self._free], -1)
        if self.durations is None:
            state = self.spacing.respace(state, fully=True)
            self.watch_descent(state)
        return state

    def watch_descent(self, state: Tensor) -> Tensor | None:
        """The members `(B,)` whose free descent no longer starts where it did."""
        if not isinstance(self.spacing, DescentSpacing):
            return None
        x = state.chunk(2, -1)[0]
        return self.spacing.watch(x, self.system.drift(self.frame.place(x)))

    def lift(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """`phi` and `p`, with the ends exact."""
        phi, p = self.frame.lift(*state.chunk(2, -1))
        phi[:, :1], phi[:, -1:] = self._ends
        return phi.clamp_min(0) if self.system.positive else phi, p

    def step(self, state: Tensor) -> Tensor:
        """Sweep `u = x + alpha y` backward and `v = x - alpha y` forward, then even out the points."""
        for ways in self._passes:
            state = self._sweep(state, ways)
        return self.spacing.respace(state) if self.durations is None else state

    def pace(self, tangent: Tensor, energy: Tensor, by_y: Tensor) -> Tensor:
        """The paper's lambda `(B, K)`, in points per unit time, where the path moves by `tangent` a point."""
        weighted = tangent * self.frame.metric
        along, square = vecdot(by_y, weighted), vecdot(tangent, weighted).clamp_min(1e-300)
        root = torch.addcmul(along * along, energy, square, value=-4).clamp_min(0).sqrt()
        return (along.abs() + root) / (2 * square)

    def _sweep(self, state: Tensor, ways: tuple[int, ...]) -> Tensor:
        """Update the waves that travel these `ways` along the path: -1 is `u`, and 1 is `v`."""
        phi, p = self.lift(state)
        energy, by_phi, by_p = self.system.gradients(phi, p)
        basis = self.frame.basis
        by_x, by_y = basis.analyse(by_phi, 1), basis.analyse(by_p, 0)
        x, climbing = state.chunk(2, -1)[0], self.spacing.climbing
        tangent, slopes = tangents(x), {way: difference(state, self.settings.order, way) for way in ways}
        if climbing is not None:  # a lone wave would slide unless lambda fits its own difference
            tangent[:, 1:].lerp_(slopes[1].chunk(2, -1)[0], 1 - climbing[:, 1:])
        pace = self.pace(tangent, energy, by_y) if self._inverse_dt is None else self._inverse_dt
        sources = [self._source(way, slopes[way], pace, tangent, by_x, by_y) for way in ways]
        # Reversing the points turns u into v, so one forward solve serves both.
        paces = [pace[:, 1:] if way > 0 else pace[:, :-1].flip(1) for way in ways]
        bundles = torch.stack(sources).unflatten(-1, (self._damping.shape[1], -1))
        changes = solve_upwind(self._damping, torch.stack(paces), bundles, self.settings.order).flatten(-2)
        changes = pad(self.frame.keep_totals(changes), (0, 0, 1, 0))
        backward = changes[0].flip(1) if ways[0] < 0 else torch.zeros_like(x)
        forward = changes[-1] if ways[-1] > 0 else torch.zeros_like(x)
        return self._apply(state, phi, backward, forward)

    def _source(
        self, way: int, slope: Tensor, pace: Tensor, tangent: Tensor, by_x: Tensor, by_y: Tensor
    ) -> Tensor:
        """The residual `(B, M, m)` of one wave's equation, in the order that it meets the points."""
        points, upwind = (slice(1, None), slice(None, -1))[::way]
        at = upwind if self._upwind_source else points
        (dx, dy), pace = slope.chunk(2, -1), pace[:, points].unsqueeze(-1)
        descent = torch.addcmul(by_x[:, at], pace, dy)
        if self._slide is not None:  # a move along the path would only be undone by respacing
            slide = tangent[:, points] * self._slide
            share = vecdot(descent, tangent[:, points]) / vecdot(slide, tangent[:, points]).clamp_min(1e-300)
            descent.addcmul_(slide, share.unsqueeze(-1), value=-1)
        source = descent.mul_(self._alpha).add_(by_y[:, at], alpha=way).addcmul_(pace, dx, value=-way)
        if way < 0 and self.spacing.climbing is not None:
            source.mul_(self.spacing.climbing[:, points])
        return self.frame.keep_totals(source if way > 0 else source.flip(1))

    def _apply(self, state: Tensor, phi: Tensor, du: Tensor, dv: Tensor) -> Tensor:
        """Add the changes of the waves. At each end the arriving wave is reflected into the other."""
        if (climbing := self.spacing.climbing) is not None:
            du = torch.lerp(dv, du, climbing)
        dx, dy = (du + dv) * self._x_share, (du - dv) * self._y_share
        if self.system.positive:
            dx = self._keep_positive(phi, dx)
        state = state + torch.cat([dx, dy], -1)
        if climbing is not None:
            state.chunk(2, -1)[1].mul_(climbing)
        if self._absorbing is not None:
            y = state.chunk(2, -1)[1]
            y[:, -1] = torch.where(self._absorbing, 2 * y[:, -2] - y[:, -3], y[:, -1])
        return state

    def _keep_positive(self, phi: Tensor, dx: Tensor) -> Tensor:
        move = self.frame.basis.synthesise(dx, 0)
        if self.frame.conserves:  # only a shorter move in the same direction keeps the totals
            room = torch.where(move < -1e-14 * phi.amax(-1, keepdim=True), (_KEPT - 1) * phi / move, 1.0)
            return dx * room.amin(-1, keepdim=True).clamp(0, 1)
        return self.frame.basis.analyse(torch.maximum(move, (_KEPT - 1) * phi), 0)

    def _choose_spacing(self, phi: Tensor, p: Tensor, graded: bool) -> Spacing:
        if not graded:
            return Spacing(fractions(phi.shape[1], phi))
        x, y = self.frame.lower(phi, p)
        if has_fronts(self.system.grid) and self.settings.precondition and self.settings.alpha is None:
            return DescentSpacing(self.frame, x, y, self.system.drift(phi), self._free[:, -1, 0] == 0)
        return Spacing(graded_nodes(x, y, None, phi.shape[1]))

    def _classify_ends(self, phi: Tensor) -> tuple[tuple[Tensor, ...], Tensor | None]:
        """Whether the momentum is free at each end `(B, 1)`, and whether the far end is an extinction.

        At a fixed point lambda vanishes and the paper's reflection is unstable, so there the momentum is
        pinned to zero. At an extinction it is not zero, and is continued from the inside.
        """
        if self.durations is not None:
            return (torch.ones_like(phi[:, 0, :1]),) * 2, None
        drift = self.frame.basis.analyse(self.system.drift(phi), 0).unflatten(
            -1, (self.frame.rate.shape[1], -1)
        )
        speed = vector_norm(drift / self.frame.rate[:, None, :, None], dim=(-1, -2)).nan_to_num(0.0)
        free = (speed > _AT_REST * speed.amax(1, keepdim=True)).unsqueeze(-1)
        first, last = free[:, 0], free[:, -1]
        absorbing = None
        if self.system.positive:
            absorbing = ~last & ((phi[:, -1] <= 0) & (phi[:, -2] > 0)).any(-1, keepdim=True)
            last = last | absorbing
        return (first.to(phi.dtype), last.to(phi.dtype)), absorbing


def tangents(values: Tensor) -> Tensor:
    """Central differences along the path, one-sided at its ends: `(B, M + 1, m)` in and out."""
    steps = values.diff(dim=1)
    return torch.cat([steps[:, :1], torch.lerp(steps[:, :-1], steps[:, 1:], 0.5), steps[:, -1:]], 1)
