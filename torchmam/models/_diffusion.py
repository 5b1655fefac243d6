"""A model from the user's own stochastic differential equation."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, Self

from torch import Tensor

from torchmam._checks import as_tensor
from torchmam._display import some
from torchmam._errors import InputError, StatesError
from torchmam.models._base import Constant, Parameters
from torchmam.models._callables import UserFunction, check_all_used, gathered
from torchmam.models._diffusion_file import DiffusionFile, read_diffusion
from torchmam.models._langevin import Langevin, Normal
from torchmam.models._network.options import Options, setting


class Diffusion(Langevin):
    """`dX = drift(X) dt + sqrt(eps) sigma dW`, so that `H = drift . theta + |sigma^T theta|^2 / 2`.

    Args:
        drift: `(N, n) -> (N, n)`, or to a tuple of the `n` columns. A `torch.nn.Module` will do; float32
            weights are evaluated in float64, and the module is left as it is.
        sigma: a number, a diagonal `(n,)`, a matrix `(n, m)`, or a function of `x (N, n)` that returns
            one of these, either for each point or for all. The noise may be degenerate.
        parameters: named values, passed as keywords to the functions that take them.
    """

    _runs_user_code = True
    _file: DiffusionFile | None = None

    def __init__(
        self, drift: Callable[..., Any], sigma: Any = 1.0, *, parameters: Parameters | None = None
    ) -> None:
        super().__init__(parameters)
        self._drift = UserFunction(drift, "drift", self._parameters)
        self._sigma: _FixedSigma | _SigmaFunction
        if callable(sigma):
            function = UserFunction(sigma, "sigma", self._parameters)
            check_all_used(self._parameters, self._drift, function)
            self._sigma = _SigmaFunction(function)
        else:
            check_all_used(self._parameters, self._drift)
            self._sigma = _FixedSigma(sigma)
            self._size = self._sigma.size

    @classmethod
    def from_file(
        cls,
        file: str | os.PathLike[str],
        *,
        sigma: Any = None,
        parameters: Parameters | None = None,
        initial: Parameters | None = None,
        fixed: Sequence[str] | Parameters = (),
        ignore: Sequence[str] = (),
    ) -> Self:
        """The `drift` of a YAML file, or the equations of an SBML, Antimony or COMBINE file.

        Args:
            sigma: a number or a formula, or one per variable, in order or by name. By default it is that
                of a YAML file, and otherwise 1.
            parameters, initial, fixed, ignore: as in `ReactionNetwork.from_file`.
        """
        source = read_diffusion(file, sigma, Options(parameters, initial, fixed, ignore))
        model = cls(source.drift, source.sigma, parameters=source.equations.values)
        model._file, model._names = source, tuple(source.equations.drift)
        model._runs_user_code = callable(sigma)
        if model._size not in (None, len(model._names)):
            raise InputError(f"sigma is for {model._size} variables, but {file} has {len(model._names)}")
        model._size = len(model._names)
        return model

    @property
    def variables(self) -> tuple[str, ...] | None:
        """The names of the variables in order, if the model is from a file."""
        return self._names

    def describe(self) -> str:
        """The equations that were read from a file, and what was left out."""
        return repr(self) if self._file is None else self._file.describe()

    @property
    def _notes(self) -> tuple[str, ...]:
        return () if self._file is None else self._file.equations.notes

    def _summary(self) -> list[str]:
        if self._file is None:
            function = self._drift.function
            return [f"drift={getattr(function, '__name__', type(function).__name__)}", *super()._summary()]
        return [*super()._summary(), *(note for note in self._notes if note.startswith("ignored"))]

    def _initial_state(self) -> Tensor | None:
        return None if self._file is None else self._file.initial_state(self._parameters)

    def _known_states(self) -> None:
        if self._file is not None and (clock := self._file.equations.clock):
            raise StatesError(
                f"the equations depend on time, so no state is at rest; freeze it with {setting(clock, 0)}"
            )

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        if self._names is not None and phi.shape[-1] != self._size:
            raise InputError(f"a state has {self._size} values ({some(self._names)}), not {phi.shape[-1]}")
        sigma, is_matrix = self._sigma(phi, p)
        if not is_matrix:
            push = sigma * theta
            return (theta * self._velocity(phi, p)).addcmul(push, push, value=0.5).sum(-1)
        push = theta @ sigma if sigma.ndim == 2 else (theta.unsqueeze(-1) * sigma).sum(-2)
        return (theta * self._velocity(phi, p)).sum(-1).add((push * push).sum(-1), alpha=0.5)

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        # One batch axis suits every network, and both `x[:, 0]` and `x[..., 0]`.
        x = phi.reshape(-1, phi.shape[-1])
        value = gathered(self._drift(p, x), x, "drift")
        if value.shape != x.shape and (*value.shape, 1) != x.shape:
            raise InputError(
                f"drift returned shape {tuple(value.shape)} for x of shape {tuple(x.shape)}; "
                "it gets a batch of points, so write x[..., 0] for the first variable"
            )
        return value.reshape(phi.shape)

    def _kick(self, phi: Tensor, normal: Normal, p: Parameters) -> Tensor:
        sigma, is_matrix = self._sigma(phi, p)
        if not is_matrix:
            return sigma * normal(phi.shape)
        return (sigma * normal((len(phi), 1, sigma.shape[-1]))).sum(-1)


class _FixedSigma:
    """A constant. Like `_SigmaFunction`, a call gives sigma and whether it is a matrix or a diagonal."""

    def __init__(self, sigma: Any) -> None:
        value = as_tensor(sigma, "sigma")
        if value.ndim > 2:
            raise InputError(
                f"sigma must be a number, a diagonal or a matrix, not shape {tuple(value.shape)}"
            )
        if not value.any():
            raise InputError("sigma is zero, so there is no noise to drive a transition")
        self.size = None if value.shape in ((), (1,)) else len(value)
        self._value = Constant(sigma if isinstance(sigma, Tensor) and sigma.requires_grad else value)

    def __call__(self, phi: Tensor, p: Parameters) -> tuple[Tensor, bool]:
        if self.size not in (None, phi.shape[-1]):
            raise InputError(f"sigma is for {self.size} variables, but the state has {phi.shape[-1]}")
        return self._value.like(phi), self._value.value.ndim == 2


class _SigmaFunction:
    def __init__(self, function: UserFunction) -> None:
        self._function = function
        self._per_point: dict[int, bool] = {}

    def __call__(self, phi: Tensor, p: Parameters) -> tuple[Tensor, bool]:
        n = phi.shape[-1]
        x = phi.reshape(-1, n)
        if n not in self._per_point:
            self._per_point[n] = self._has_batch_axis(x, p)
        value = self._evaluate(x, p)
        if not self._per_point[n]:
            return value, value.ndim == 2
        if value.ndim < 3:
            return value.reshape(*phi.shape[:-1], -1), False
        return value.reshape(*phi.shape, -1), True

    def _evaluate(self, x: Tensor, p: Parameters) -> Tensor:
        return gathered(self._function(p, x), x, "sigma")

    def _has_batch_axis(self, x: Tensor, p: Parameters) -> bool:
        """One call cannot tell `n` diagonals from one matrix, so try two batch sizes that are not `n`."""
        n = x.shape[-1]
        shape, other = (self._evaluate(x[:1].repeat(count, 1), p).shape for count in (n + 1, n + 2))
        per_point = shape[:1] == (n + 1,) and other == (n + 2, *shape[1:])
        own = shape[1:] if per_point else shape
        if (per_point or shape == other) and (own in ((), (1,)) or (own[0] == n and len(own) <= 2)):
            return per_point
        raise InputError(
            f"sigma returned shape {tuple(shape)} for x of shape {(n + 1, n)}; "
            f"for each point it must give a number, a diagonal ({n},) or a matrix ({n}, m)"
        )
