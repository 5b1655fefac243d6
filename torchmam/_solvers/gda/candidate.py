"""One path on its way from a start to a result, and what is known about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._numerics.curves import fractions
from torchmam._problem.problem import Guess, Problem
from torchmam._solvers.gda.action import Integral, integrate
from torchmam._solvers.gda.relaxation import Relaxation
from torchmam._solvers.gda.scheme import UpwindScheme
from torchmam._solvers.gda.settings import GDA

# The slowest mode that the tests of convergence allow for, relative to the typical one. A residual r
# leaves an error r / _SOFTEST in the path, and so r^2 / _SOFTEST in the action.
_SOFTEST = 1e-6


class Diagnostics(NamedTuple):
    """What the host learns about a path at a convergence check."""

    action: float = math.inf
    residual: float = math.inf
    max_hamiltonian: float = math.inf
    defect: float = math.inf  # the time integral of |H|, or of its spread for a fixed duration
    scale: float = 0.0  # the action of a climb as long as the whole path, which says what counts as zero
    step_size: float = 0.0
    backoffs: float = 0.0


@dataclass(eq=False)
class GridPath:
    """A path `phi, p (M + 1, n)` for problem number `owner`, with its own past on coarser grids."""

    owner: int
    phi: Tensor
    p: Tensor
    coarser: GridPath | None = None
    reading: Diagnostics = field(default_factory=Diagnostics)
    integral: Integral | None = None

    @property
    def action(self) -> float:
        return self.reading.action

    @property
    def size(self) -> float:
        """What errors are relative to: the action, unless the path is all but free."""
        return max(abs(self.action), 1e-4 * self.reading.scale)

    @property
    def trusted(self) -> bool:
        """Whether the path is near enough to a solution for its action to be compared with others."""
        return (
            self.reading.residual < 0.03 and self.reading.defect < 0.5 * self.size + 0.01 * self.reading.scale
        )

    def settled(self, tolerance: float) -> bool:
        """Whether more steps on this grid would change the action by under a tenth of the tolerance."""
        return self.reading.residual < math.sqrt(0.1 * tolerance * _SOFTEST)

    def conserves_energy(self, tolerance: float) -> bool:
        """The test on H. The action's error is the square of the path's, hence the root."""
        return self.reading.defect <= 2 * math.sqrt(tolerance) * max(self.size, 1e-2 * self.reading.scale)

    def grid_error(self, order: int) -> float:
        """From the last two refinements, since two grids can agree by chance where the path has a corner."""
        if self.coarser is None:
            return self.reading.defect
        last = abs(self.action - self.coarser.action)
        if self.coarser.coarser is None:
            return max(last, self.reading.defect)
        before = abs(self.coarser.action - self.coarser.coarser.action) / 2 ** (order + 1)
        # What a corner costs depends on where in its cell it falls, so even three grids can agree too well.
        return max(last, before, min(self.reading.defect, 2 * self.size / len(self.phi) ** 2))

    def error(self, order: int) -> float:
        total = self.grid_error(order) + self.size * (self.reading.residual**2 / _SOFTEST + 1e-13)
        return math.inf if math.isnan(total) else total

    def refined(self, points: int) -> GridPath:
        both = torch.cat([self.phi, self.p], -1).mT.unsqueeze(0)
        both = torch.nn.functional.interpolate(both, points, mode="linear", align_corners=True)
        phi, p = both[0].mT.contiguous().chunk(2, -1)
        # Finer grids are more forgiving, and a path that backed off on its way is past that trouble.
        return GridPath(self.owner, phi, p, self, Diagnostics(backoffs=max(self.reading.backoffs - 1, 0.0)))

    def lineage(self) -> list[GridPath]:
        """This path and its coarser selves."""
        return [self, *(self.coarser.lineage() if self.coarser else ())]

    def as_guess(self, problem: Problem) -> Guess:
        time = None if problem.duration is None else problem.duration * fractions(len(self.phi), self.phi)
        return Guess(self.phi, self.p / problem.model._weight, time)


def ranked(candidates: Sequence[GridPath]) -> list[GridPath]:
    """Best first: trusted paths by action, then the others by residual."""
    return sorted(candidates, key=lambda c: (0, c.action) if c.trusted else (1, c.reading.residual))


def begin(candidates: Sequence[GridPath], problems: Sequence[Problem], settings: GDA) -> Relaxation:
    """An iteration tuned to these paths, which share a grid."""
    phi, p = torch.stack([c.phi for c in candidates]), torch.stack([c.p for c in candidates])
    owners = [problems[c.owner] for c in candidates]
    durations = None if owners[0].duration is None else phi.new_tensor([o.duration for o in owners])
    scheme = UpwindScheme(System([owner.model for owner in owners], phi), phi, p, durations, settings)
    return Relaxation(scheme, phi, p, [c.reading.backoffs for c in candidates])


def check(candidates: Sequence[GridPath], relaxation: Relaxation) -> None:
    """Bring the candidates up to date. This is the iteration's one read from the device."""
    scheme, state = relaxation.scheme, relaxation.state
    phi, p = scheme.lift(state)
    integral = integrate(scheme, state)
    energy, miss = scheme.system.energy(phi, p).detach(), integral.energy
    if scheme.durations is not None:
        energy, miss = energy - energy.amin(1, keepdim=True), miss - miss.mean(1, keepdim=True)
    columns = (
        integral.action.sum(1),
        relaxation.residual,
        energy.abs().amax(1),
        (miss.abs() * integral.dt).sum(1),
        state.square().sum(2).mean(1),
        scheme.step_size,
        relaxation.backoffs,
    )
    rows = torch.stack(columns, 1).nan_to_num(math.inf, math.inf, math.inf).tolist()
    for index, (candidate, row) in enumerate(zip(candidates, rows, strict=True)):
        candidate.phi, candidate.p, candidate.reading = phi[index], p[index], Diagnostics(*row)
        candidate.integral = Integral(*(part[index] for part in integral))
