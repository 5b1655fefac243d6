"""One path on its way to a minimum, and the bookkeeping shared by every stage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchmam._dynamics.graph import Crossing
from torchmam._solvers.newton.mesh import Mesh


@dataclass(eq=False)
class Candidate:
    """A path for problem number `owner`. With a `crossing`, the mesh stops at the saddle."""

    owner: int
    mesh: Mesh  # a batch of one
    crossing: Crossing | None = None
    softening: float = 0.0
    damping: float = 1.0
    action: float = math.inf
    error: float = math.inf
    residual: float = math.inf
    max_hamiltonian: float = math.inf
    pieces: Tensor | None = None  # (1, E): the action of each element
    element_errors: list[float] = field(default_factory=list)
    softening_error: float = 0.0
    softening_slopes: dict[float, float] = field(default_factory=dict)  # dS/dsoftening, at each softening
    relaxed: bool = False  # a minimum on its present mesh
    done: bool = False
    converged: bool = False
    failure: str = ""
    saddle_searches: int = 0
    loose: bool = False  # its nodes slide along it in this round
    loose_rounds: int = 0
    stalls: int = 0
    crawls: int = 0  # rounds that ran out of steps
    history: list[float] = field(default_factory=list)  # its action after each round of refinement
    unwound: int = 0  # how often turns were added at its start

    @property
    def unstable(self) -> int:
        """The unstable directions of the saddle that it stops at."""
        return self.crossing.saddle.unstable if self.crossing else 0


def best_actions(candidates: Sequence[Candidate]) -> dict[int, float]:
    """The lowest action so far of each problem."""
    best: dict[int, float] = {}
    for candidate in candidates:
        best[candidate.owner] = min(best.get(candidate.owner, math.inf), candidate.action)
    return best
