"""What comes out of a solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmam._deadline import OUT_OF_TIME
from torchmam._display import some
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._problem.doubts import Doubt, as_doubt
from torchmam._problem.ends import End
from torchmam._problem.log import paragraphs
from torchmam._problem.problem import Guess
from torchmam._problem.quadrature import Quadrature


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A minimum action path.

    Attributes:
        action: a scalar tensor; infinite if the transition is impossible.
        error_estimate: the absolute error of `action`.
        converged: whether the path passed every test at the tolerance asked for.
        path, momentum: `phi` and `theta`, `(M + 1, n)`.
        time: physical time at each point, `(M + 1,)`. A path takes forever to leave or reach a fixed
            point, so there the last stretch has a finite stand-in.
        cumulative_action: the action spent up to each point, `(M + 1,)`.
        saddle: the critical nucleus, `(n,)`, or `None` if the path crosses no saddle.
        barrier: the unstable cycle that the path crosses, if it crosses one in place of a saddle.
        unstable_directions: how many the saddle or that cycle has.
        local_minima: other minima found, by rising action.
        duration: the fixed duration, or `None` if it was minimised over.
        residual: of Hamilton's equations, relative.
        max_hamiltonian: the largest `|H|` on the path; for a fixed duration, its spread.
        solver: the method that finished the solve.
        steps, seconds: the work done; `seconds` is shared equally within a batch.
        message: why the solve stopped, with a remedy if it did not converge.
        warnings: why a lower route may exist, or another one as low. Empty if the verdict is sure.
    """

    action: Tensor
    error_estimate: float
    converged: bool
    path: Tensor
    momentum: Tensor
    time: Tensor
    cumulative_action: Tensor
    saddle: Tensor | None = None
    barrier: LimitCycle | None = None
    unstable_directions: int | None = None
    local_minima: tuple[Result, ...] = ()
    duration: float | None = None
    residual: float = 0.0
    max_hamiltonian: float = 0.0
    solver: str = ""
    steps: int = 0
    seconds: float = 0.0
    message: str = ""
    warnings: tuple[str, ...] = ()
    _quadrature: Quadrature | None = None  # for derivatives of the action
    _multiplier: float | None = None  # of an event: the slope of the action against its level
    _memory: object = None  # for warm starts within this process; never stored
    _ends: tuple[End, End] | None = None  # of its problem; they may hold a user's function, so never stored
    _orbits: tuple[LimitCycle | None, ...] = ()  # those of its ends that are cycles
    _needs_search: bool = False  # see `Guess`
    _report: str = ""

    def report(self) -> str:
        """The methods that were tried, the routes compared, how each check came out, and the time of each."""
        verdict = f"{self._summary()}\n{self.message}, after {self.steps} steps and {self.seconds:.2f} s"
        routes = [route._summary() for route in (self, *self.local_minima)]
        found = paragraphs({"Warnings": list(self.warnings), "Routes compared, the lowest first": routes})
        return "\n\n".join([verdict, found, self._report or "No record of this solve was kept."])

    def _summary(self) -> str:
        text = f"action {self.action.item():.7g} ± {self.error_estimate:.1e}"
        if self.saddle is None and self.barrier is None:
            return text
        count = self.unstable_directions or "many"
        top = "a saddle" if self.barrier is None else "a cycle"
        return f"{text}, over {top} with {count} unstable direction{'s' * (count != 1)}"

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        return tuple(map(as_doubt, self.warnings))

    @property
    def _cut_off(self) -> bool:
        """Whether time ran out on it."""
        return not self.converged and OUT_OF_TIME in self.message

    def _as_guess(self) -> Guess:
        return Guess(self.path, self.momentum, self.time, self._memory, self._needs_search)

    def _on(self, device: torch.device) -> Result:
        """Moved there, and detached."""
        tensors: dict[str, Any] = {
            name: value.detach().to(device) for name, value in vars(self).items() if isinstance(value, Tensor)
        }
        rule = self._quadrature and Quadrature(*(part.to(device) for part in self._quadrature))
        others = tuple(other._on(device) for other in self.local_minima)
        return replace(self, **tensors, local_minima=others, _quadrature=rule)

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled."""
        return vars(self) | {"_ends": None}

    def __repr__(self) -> str:
        return (
            f"Result(action={self.action.item():.9g}, error_estimate={self.error_estimate:.1e}, "
            f"converged={self.converged}, path={tuple(self.path.shape)})"
        )


@dataclass(frozen=True, eq=False)
class Results:
    """The results for a batch of ends. Index or iterate for single results, in row-major order."""

    _members: Sequence[Result]
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        actions = some([f"{member.action.item():.7g}" for member in self])
        return f"Results(shape={self.shape}, action=[{actions}], converged={sum(r.converged for r in self)})"

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._members)

    def __getitem__(self, index: int) -> Result:
        return self._members[index]

    def report(self) -> str:
        """That of each result in turn."""
        return "\n\n".join(f"== {index} ==\n{member.report()}" for index, member in enumerate(self))

    @property
    def action(self) -> Tensor:
        return torch.stack([member.action for member in self]).reshape(self.shape)

    @property
    def error_estimate(self) -> Tensor:
        return self._gather([member.error_estimate for member in self], torch.float64)

    @property
    def converged(self) -> Tensor:
        return self._gather([member.converged for member in self], torch.bool)

    @property
    def path(self) -> Tensor:
        """`(*shape, M + 1, n)`; a path with fewer points repeats its last one."""
        return self._pad([member.path for member in self])

    @property
    def momentum(self) -> Tensor:
        return self._pad([member.momentum for member in self])

    def _gather(self, values: list[Any], dtype: torch.dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=self[0].path.device).reshape(self.shape)

    def _pad(self, paths: list[Tensor]) -> Tensor:
        points = max(len(path) for path in paths)
        padded = [torch.cat([path, path[-1:].expand(points - len(path), -1)]) for path in paths]
        return torch.stack(padded).unflatten(0, self.shape)
