"""A batch of models as the solvers see it: one function of plain canonical variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmam._deadline import check_deadline
from torchmam._errors import is_out_of_memory
from torchmam._limits import DENSE
from torchmam._memory import pass_size
from torchmam.models._base import Expansion, Model


class System:
    """`H(phi, p)` for a batch whose members are one model at possibly different parameter values.

    Tensors are `(B, ..., n)`, with member `b` on row `b`. The momentum is `p = weight * theta`, so the
    inner product is a plain sum and autograd's gradients are the right-hand sides of Hamilton's
    equations, for fields too. `like` is any state, and gives the size, dtype and device.
    """

    def __init__(self, models: Sequence[Model], like: Tensor) -> None:
        self.models = tuple(models)
        self.model = first = self.models[0]
        self.grid = first._grid
        self.weight = first._weight
        self.positive = first._positive
        self.width = like.shape[-1]  # the model's number of variables
        self.on_grid = self.grid is not None and self.grid.cells > 1
        self.dense = self.width <= DENSE
        self.wraps, self.clocked = first._wraps(like), first._clock
        self.folds = None if first._covering else self.wraps  # whole turns of these leave a state the same
        self._like = like
        self._shared = {
            name: value.detach().to(like) if isinstance(value, Tensor) else value
            for name, value in first.parameters.items()
        }
        others = {id(model): model for model in self.models if model is not first}.values()
        self._varying = {
            name: torch.stack([_detached(model.parameters[name], like) for model in self.models])
            for name, value in first.parameters.items()
            if any(_differs(model.parameters[name], value) for model in others)
        }
        self._mappable = self._own_variables = True

    @cached_property
    def laws(self) -> Tensor | None:
        """Rows `c (k, n)` such that no path can change `c . phi`, if there are any."""
        laws = self.model._conserved()
        return None if laws is None or len(laws) == 0 else laws.to(self._like)

    @property
    def variables(self) -> int:
        """Those that the conservation laws leave free."""
        return self.width - (0 if self.laws is None else len(self.laws))

    def select(self, members: Sequence[int]) -> System:
        """The system whose rows are these members, which may repeat."""
        if list(members) == list(range(len(self.models))):
            return self
        chosen = System([self.models[member] for member in members], self._like)
        chosen._mappable, chosen.dense, chosen.laws = self._mappable, self.dense, self.laws
        return chosen

    def energy(self, phi: Tensor, p: Tensor) -> Tensor:
        """`(B, ..., n), (B, ..., n) -> (B, ...)`."""
        check_deadline()
        theta = p if self.weight == 1.0 else p / self.weight
        if not self._varying:
            return self.model._h(phi, theta, self._shared)
        if self._mappable:
            try:
                return torch.vmap(self._member)(phi, theta, self._varying)
            except RuntimeError as error:  # a user's function may use operations that vmap has no rule for
                if is_out_of_memory(error):
                    raise
                self._mappable = False
        rows = [{name: values[row] for name, values in self._varying.items()} for row in range(len(phi))]
        return torch.stack([self._member(*member) for member in zip(phi, theta, rows, strict=True)])

    def gradients(self, phi: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`H`, `dH/dphi` and `dH/dp`."""
        if self._crowded(phi):
            return self._in_passes(self.gradients, phi, p)
        with torch.enable_grad():
            phi, p = phi.detach().requires_grad_(), p.detach().requires_grad_()
            energy = self.energy(phi, p)
            by_phi, by_p = torch.autograd.grad(energy.sum(), (phi, p), materialize_grads=True)
        return energy.detach(), by_phi, by_p

    def velocity(self, phi: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """`H` and `dH/dp`."""
        if self._crowded(phi):
            return self._in_passes(self.velocity, phi, p)
        with torch.enable_grad():
            p = p.detach().requires_grad_()
            energy = self.energy(phi.detach(), p)
            (by_p,) = torch.autograd.grad(energy.sum(), p)
        return energy.detach(), by_p

    def drift(self, phi: Tensor) -> Tensor:
        """The noiseless velocity."""
        check_deadline()
        if self._own_variables and not self._varying and not self._crowded(phi):
            with torch.no_grad():
                if (drift := self.model._stated_drift(phi, self._shared)) is not None:
                    return drift
        return self.velocity(phi, torch.zeros_like(phi))[1]

    def expansion(self, phi: Tensor, p: Tensor, blocks: int) -> Expansion | None:
        """At `(B, K, n)` points, if the model has its own way to so many blocks of the Hessian."""
        check_deadline()
        if self._varying:
            return None
        found = self.model._expansion(phi.flatten(0, 1), p.flatten(0, 1), self._shared, blocks)
        return found and Expansion(*(part.unflatten(0, p.shape[:2]) for part in found if part is not None))

    def _points_per_pass(self, phi: Tensor) -> int:
        return max(1, pass_size(phi) // (len(phi) * self.width))

    def _crowded(self, phi: Tensor) -> bool:
        return math.prod(phi.shape[1:-1]) > self._points_per_pass(phi)

    def _in_passes(self, function: Callable[[Tensor, Tensor], Any], phi: Tensor, p: Tensor) -> Any:
        shape, size = phi.shape[:-1], self._points_per_pass(phi)
        phi, p = phi.flatten(1, -2), p.flatten(1, -2)
        whole: list[Tensor] = []
        for first in range(0, phi.shape[1], size):
            parts = function(phi[:, first : first + size], p[:, first : first + size])
            whole = whole or [part.new_empty(*phi.shape[:2], *part.shape[2:]) for part in parts]
            for into, part in zip(whole, parts, strict=True):
                into[:, first : first + size] = part
        return tuple(part.unflatten(1, shape[1:]) for part in whole)

    def _member(self, phi: Tensor, theta: Tensor, own: dict[str, Tensor]) -> Tensor:
        return self.model._h(phi, theta, self._shared | own)


def _detached(value: float | Tensor, like: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()


def _differs(a: float | Tensor, b: float | Tensor) -> bool:
    return a is not b and (isinstance(a, Tensor) or isinstance(b, Tensor) or a != b)
