"""The coordinates in which GDA iterates: modes scaled so that alpha is 1, in bundles that share a step."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmam._dynamics.modes import Axes, ModeBasis
from torchmam._dynamics.spectra import Spectra, measure
from torchmam._dynamics.system import System
from torchmam._limits import TABULATED_FFT
from torchmam._solvers.gda.settings import GDA

_RUNG = 1.5  # modes whose rates are within this factor may share a triangular system
_SEPARATE = 8  # up to this many modes, each has its own


class Frame:
    """Canonical coordinates `x, y`, both `(B, M + 1, G * w)`, fitted to the paths `phi, p (B, M + 1, n)`.

    A mode with `H = -rate x y + noise y^2 / 2` obeys a damped wave equation under GDA, and is critically
    damped at `alpha = noise / (2 rate)`. That choice carries the units of the model, so nothing else does.

    Attributes:
        rate, friction: `(B, G)`, the fastest drift rate and the fastest `noise / (2 alpha)` of a bundle.
        rates, metric: `(B, 1, G * w)`, the rate of each mode's bundle, and the inverse of its noise.
    """

    def __init__(self, system: System, phi: Tensor, p: Tensor, durations: Tensor | None, settings: GDA):
        own_axes = settings.precondition and settings.alpha is None
        spectra = measure(system, phi, p, own_axes=own_axes)
        self._origin = phi[:, :1]
        alive = spectra.noise > 0
        noise = torch.where(alive, spectra.noise, 1.0)
        rate = torch.maximum(spectra.rate, _slowest(system, spectra, phi, durations))
        alpha = noise / (2 * rate)
        if settings.alpha is not None:
            alpha = torch.full_like(alpha, settings.alpha / system.weight)
        elif not settings.precondition:
            alpha = (alpha * alive).amax(1, keepdim=True).expand_as(alpha)
        friction = noise / (2 * alpha) * alive
        slots, places, filled = _bundle(rate + friction, settings.precondition)
        self.rate, self.friction = (part[:, slots].amax(-1) for part in (rate, friction))
        self.width = slots.shape[1]
        self.rates = self.rate.repeat_interleave(self.width, 1).unsqueeze(1)
        self.verbatim = settings.alpha is not None and not settings.precondition
        self.metric = (alpha * system.weight if self.verbatim else alpha / noise)[:, None, slots.flatten()]
        self.basis: ModeBasis = _Scaled(spectra.basis, alpha.sqrt(), alive, slots.flatten(), places, filled)
        if phi.shape[-1] <= TABULATED_FFT:
            eye = torch.eye(slots.numel(), dtype=phi.dtype, device=phi.device).expand(len(phi), -1, -1)
            self.basis = Axes(self.basis.synthesise(eye, 0), self.basis.synthesise(eye, 1))
        self.conserves, self._totals = self._find_totals(system.model._conserved(), phi)

    def keep_totals(self, change: Tensor) -> Tensor:
        """`change (..., B, K, G * w)` without the part that would alter a conserved total."""
        if self._totals is None:
            return change
        rows, inverse = self._totals
        return change - change @ inverse @ rows

    def _find_totals(self, totals: Tensor | None, phi: Tensor) -> tuple[bool, tuple[Tensor, Tensor] | None]:
        """Most totals are modes that the frame has dropped. Those shared between components are not."""
        if totals is None or not len(totals) or totals.shape[-1] != phi.shape[-1]:
            return False, None
        totals = totals.to(phi).expand(len(phi), -1, -1)
        rows = self.basis.analyse(totals, 1)
        left = self.basis.synthesise(rows, 1).abs().amax(-1) > 1e-6 * totals.abs().amax(-1)
        if not left.any():
            return True, None
        rows = torch.nn.functional.normalize(rows, dim=-1, eps=1e-300) * left.unsqueeze(-1)
        return True, (rows, torch.linalg.pinv(rows, rtol=1e-8))

    def lower(self, phi: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """`x` and `y`."""
        return self.basis.analyse(phi - self._origin, 0), self.basis.analyse(p, 1)

    def lift(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`phi` and `p`."""
        return self.place(x), self.basis.synthesise(y, 1)

    def place(self, x: Tensor) -> Tensor:
        """`phi` alone."""
        return self.basis.synthesise(x, 0) + self._origin


class _Scaled(ModeBasis):
    """A basis whose modes are rescaled by `size (B, m)`, dropped unless `alive`, and put in their slots."""

    def __init__(
        self, basis: ModeBasis, size: Tensor, alive: Tensor, slots: Tensor, places: Tensor, filled: Tensor
    ):
        self._basis, self._slots, self._places = basis, slots, places
        self._outward = ((size * alive).unsqueeze(1), (alive / size).unsqueeze(1))
        self._inward = tuple(scale[..., slots] * filled for scale in reversed(self._outward))

    def analyse(self, values: Tensor, kind: int) -> Tensor:
        return _pick(self._basis.analyse(values, kind), self._slots).mul_(self._inward[kind])

    def synthesise(self, amplitudes: Tensor, kind: int) -> Tensor:
        return self._basis.synthesise(_pick(amplitudes, self._places).mul_(self._outward[kind]), kind)


def _pick(values: Tensor, columns: Tensor) -> Tensor:
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))


def _slowest(system: System, spectra: Spectra, phi: Tensor, durations: Tensor | None) -> Tensor:
    """A floor `(B, 1)` for the rates: a mode with no drift of its own still follows the path."""
    if durations is not None:
        return math.pi / durations.unsqueeze(-1)
    weight = torch.where(spectra.noise > 0, spectra.noise.rsqrt(), 0.0).unsqueeze(1)
    some = phi[:, :: max(1, phi.shape[1] // 4)]
    speed, extent = (
        torch.linalg.vector_norm(spectra.basis.analyse(part, 0) * weight, dim=-1).nan_to_num(0.0, 0.0)
        for part in (system.drift(some), some - some[:, :1])
    )
    floor = (0.1 * speed.mean(1) / extent.amax(1)).nan_to_num(0.0, 0.0)
    return torch.maximum(floor, 1e-12 * spectra.rate.amax(1)).clamp_min(1e-100).unsqueeze(-1)


def _bundle(rate: Tensor, separate: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Pack modes of like rate into rows of equal width, since one solve with many columns is far cheaper.

    Returns the mode in each slot `(G, w)`, the slot of each mode `(m,)`, and which slots are no padding.
    """
    modes = rate.shape[1]
    if not separate:
        rows = [list(range(modes))]
    elif modes <= _SEPARATE:
        rows = [[mode] for mode in range(modes)]
    else:
        height = (rate / rate.amin(1, keepdim=True)).log().mean(0).nan_to_num(0.0, 0.0) / math.log(_RUNG)
        rungs: dict[int, list[int]] = {}
        for mode, rung in enumerate(height.long().tolist()):
            rungs.setdefault(rung, []).append(mode)
        width = math.ceil(modes / (len(rungs) * (1 if modes < 256 else 6)))
        rows = [
            rung[first : first + width] for rung in rungs.values() for first in range(0, len(rung), width)
        ]
    width = max(map(len, rows))
    slots = torch.tensor([row + row[:1] * (width - len(row)) for row in rows], device=rate.device)
    filled = [slot < len(row) for row in rows for slot in range(width)]
    taken = torch.tensor([slot for slot, full in enumerate(filled) if full], device=rate.device)
    return slots, taken[slots.flatten()[taken].argsort()], torch.tensor(filled, device=rate.device)
