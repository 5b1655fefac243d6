"""A model from the user's own stochastic differential equation."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._checks import as_number, as_tensor
from torchmam._display import some
from torchmam._errors import InputError, StatesError
from torchmam.models._base import Model, Parameters
from torchmam.models._callables import InTime, UserFunction, check_all_used, gathered, takes_time
from torchmam.models._diffusion_file import DiffusionFile, read_diffusion
from torchmam.models._langevin import Langevin, Normal, fixed_sigma
from torchmam.models._network.options import Options, setting


class Diffusion(Langevin):
    """`dX = drift(X) dt + sqrt(eps) sigma dW`, so that `H = drift . theta + |sigma^T theta|^2 / 2`.

    Args:
        drift: `(N, n) -> (N, n)`, or to a tuple of the `n` columns. A `torch.nn.Module` will do; float32
            weights are evaluated in float64, and the module is left as it is.
        sigma: a number, a diagonal `(n,)`, a matrix `(n, m)`, or a function of `x (N, n)` that returns
            one of these, either for each point or for all. The noise may be degenerate.
        parameters: named values, passed as keywords to the functions that take them.
        period: of a drift that depends on time. Such a drift is `drift(x, t)`, and sigma may take `t` too.
            With no period, a solve needs a `duration`, and runs from time 0.
        angles: the indices of variables that wrap at `2 pi`.
    """

    _runs_user_code = True
    _file: DiffusionFile | None = None

    def __init__(
        self,
        drift: Callable[..., Any],
        sigma: Any = 1.0,
        *,
        parameters: Parameters | None = None,
        period: float | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        super().__init__(parameters)
        self._period = None if period is None else as_number(period, "period", above=0)
        self._angles = _as_angles(angles)
        self._drift = UserFunction(drift, "drift", self._parameters)
        function = UserFunction(sigma, "sigma", self._parameters) if callable(sigma) else None
        functions = [self._drift] + [function] * (function is not None)
        check_all_used(self._parameters, *filter(None, functions))
        self._timed = any(takes_time(each, self._period) for each in functions if each)
        if period is not None and not self._timed:
            raise InputError("period is for a drift that depends on time; write it as drift(x, t)")
        self._rates = InTime(self._drift, self._period) if self._timed else self._drift
        self._sigma: _FixedSigma | _SigmaFunction
        if function is None:
            self._sigma = _FixedSigma(sigma)
            self._size = self._sigma.size
        else:
            self._sigma = _SigmaFunction(InTime(function, self._period) if self._timed else function)
            self._free_noise = True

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
        values = source.equations.values
        model = cls(source.drift, source.sigma, parameters=values, period=source.period(values))
        model._angles = source.angles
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

    @property
    def period(self) -> float | None:
        """Of the forcing, if there is one. In a file it may be a formula of the parameters."""
        return self._period if self._file is None else self._file.period(self._parameters)

    def drift(self, phi: Any, time: Any = None) -> Tensor:
        """The noiseless velocity, `(..., n) -> (..., n)`, at a `time` if the model depends on it."""
        if time is None or not self._timed:
            return super().drift(phi)
        phi = self._points(phi, "phi")
        clock = as_tensor(time, "time").to(phi).expand(phi.shape[:-1]).unsqueeze(-1)
        return self._with_clock().drift(torch.cat([phi, clock], -1))[..., :-1]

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

    def _with_clock(self) -> Model:
        if not self._timed:
            return self
        twin = copy.copy(self)
        twin._timed, twin._clock = False, True
        twin._size, twin._names = self._size and self._size + 1, self._names and (*self._names, "t")
        return twin

    def _wraps(self, like: Tensor) -> Tensor | None:
        period, n = self.period if self._clock else None, like.shape[-1] - self._clock
        if not self._angles and period is None:
            return None
        if not all(-n <= index < n for index in self._angles):
            raise InputError(f"angles is {list(self._angles)}, but the variables are numbered 0 to {n - 1}")
        turns = [2 * math.pi * (index in self._angles or index - n in self._angles) for index in range(n)]
        return like.new_tensor(turns + [period or 0.0] * self._clock)

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        if self._timed:
            raise InputError(
                "the model depends on time, which only minimize_action, limit_cycle, stable_states, "
                "state_network, sensitivities, simulate, the functions for events, and drift(x, time) take"
            )
        if self._names is not None and phi.shape[-1] != self._size:
            raise InputError(f"a state has {self._size} values ({some(self._names)}), not {phi.shape[-1]}")
        sigma, is_matrix = self._sigma(phi, p, self._clock)
        if not (is_matrix or self._clock):
            push = sigma * theta
            return (theta * self._velocity(phi, p)).addcmul(push, push, value=0.5).sum(-1)
        noisy = theta[..., :-1] if self._clock else theta
        if is_matrix:
            push = noisy @ sigma if sigma.ndim == 2 else (noisy.unsqueeze(-1) * sigma).sum(-2)
        else:
            push = sigma * noisy
        return (theta * self._velocity(phi, p)).sum(-1).add((push * push).sum(-1), alpha=0.5)

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        # One batch axis suits every network, and both `x[:, 0]` and `x[..., 0]`.
        x = phi.reshape(-1, phi.shape[-1])
        value, shape = gathered(self._rates(p, x), x, "drift"), (len(x), x.shape[-1] - self._clock)
        if value.shape != shape and (*value.shape, 1) != shape:
            raise InputError(
                f"drift returned shape {tuple(value.shape)} for x of shape {shape}; "
                "it gets a batch of points, so write x[..., 0] for the first variable"
            )
        return (pad(value.reshape(shape), (0, 1), value=1.0) if self._clock else value).reshape(phi.shape)

    def _noise_increment(self, phi: Tensor, normal: Normal, p: Parameters) -> Tensor:
        sigma, is_matrix = self._sigma(phi, p, self._clock)
        if is_matrix:
            increment = (sigma * normal((len(phi), 1, sigma.shape[-1]))).sum(-1)
        else:
            increment = sigma * normal((len(phi), phi.shape[-1] - self._clock))
        return pad(increment, (0, 1)) if self._clock else increment


def _as_angles(angles: Any) -> tuple[int, ...]:
    listed = angles.tolist() if hasattr(angles, "tolist") else angles
    if not isinstance(listed, list | tuple | range) or any(type(index) is not int for index in listed):
        raise InputError(f"angles must be a list of the indices of variables, such as [0], not {angles!r}")
    return tuple(listed)


class _FixedSigma:
    """A constant. Like `_SigmaFunction`, a call gives sigma and whether it is a matrix or a diagonal."""

    def __init__(self, sigma: Any) -> None:
        value = as_tensor(sigma, "sigma")
        if value.ndim > 2:
            raise InputError(
                f"sigma must be a number, a diagonal or a matrix, not shape {tuple(value.shape)}"
            )
        self.size, self._value = None if value.shape in ((), (1,)) else len(value), fixed_sigma(sigma, value)

    def __call__(self, phi: Tensor, p: Parameters, clock: bool) -> tuple[Tensor, bool]:
        if self.size not in (None, n := phi.shape[-1] - clock):
            raise InputError(f"sigma is for {self.size} variables, but the state has {n}")
        return self._value.like(phi), self._value.value.ndim == 2


class _SigmaFunction:
    def __init__(self, function: UserFunction | InTime) -> None:
        self._function = function
        self._per_point: dict[int, bool] = {}

    def __call__(self, phi: Tensor, p: Parameters, clock: bool) -> tuple[Tensor, bool]:
        n, x = phi.shape[-1] - clock, phi.reshape(-1, phi.shape[-1])
        if n not in self._per_point:
            self._per_point[n] = self._has_batch_axis(x, p, n)
        value = self._evaluate(x, p)
        if not self._per_point[n]:
            return value, value.ndim == 2
        if value.ndim < 3:
            return value.reshape(*phi.shape[:-1], -1), False
        return value.reshape(*phi.shape[:-1], n, -1), True

    def _evaluate(self, x: Tensor, p: Parameters) -> Tensor:
        return gathered(self._function(p, x), x, "sigma")

    def _has_batch_axis(self, x: Tensor, p: Parameters, n: int) -> bool:
        """One call cannot tell `n` diagonals from one matrix, so try two batch sizes that are not `n`."""
        shape, other = (self._evaluate(x[:1].repeat(count, 1), p).shape for count in (n + 1, n + 2))
        per_point = shape[:1] == (n + 1,) and other == (n + 2, *shape[1:])
        own = shape[1:] if per_point else shape
        if (per_point or shape == other) and (own in ((), (1,)) or (own[0] == n and len(own) <= 2)):
            return per_point
        raise InputError(
            f"sigma returned shape {tuple(shape)} for x of shape {(n + 1, n)}; "
            f"for each point it must give a number, a diagonal ({n},) or a matrix ({n}, m)"
        )
