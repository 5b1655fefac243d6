"""A model from the user's own stochastic field equation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchmam._checks import as_count, as_number, as_tensor
from torchmam._errors import InputError
from torchmam.models._base import Constant, Parameters
from torchmam.models._callables import UserFunction, check_all_used
from torchmam.models._field_noise import pushes, wavenumbers
from torchmam.models._field_space import Space
from torchmam.models._grid import Grid
from torchmam.models._langevin import Langevin, Normal, fixed_sigma


class Field(Langevin):
    """`du/dt = drift(u) + sqrt(eps) sigma xi`, on a regular grid in one to three dimensions.

    A state is `(components, *points)`, flattened row by row.

    Args:
        drift: `drift(u, space)`, where `u` is `(..., *points)`. With several components `u` is a tuple of
            such fields, and so is the value. `space` has `laplacian`, `derivative`, `gradient_squared`,
            `divergence`, `integral`, and the coordinates `x`, `y` and `z`.
        points: the number of grid points; two or three numbers make a field of as many dimensions.
        length: the side of the box, or one per axis.
        boundary: "periodic" or "neumann".
        components: how many there are, or their names.
        sigma: a number, one per component, or a function that is called like `drift`.
        spectrum: `spectrum(k)`, the power of `xi` at the wavenumbers `k = |k|`. White noise has 1.
        conserved: the noise is `div(sigma xi)`. One flag, or one per component.
        parameters: named values, passed as keywords to the functions that take them.
        positive: the components are concentrations; paths stay at or above zero.
    """

    _runs_user_code = True
    _grid: Grid

    def __init__(
        self,
        drift: Callable[..., Any],
        *,
        points: int | Sequence[int] = 64,
        length: float | Sequence[float] = 1.0,
        boundary: Literal["periodic", "neumann"] = "periodic",
        components: int | Sequence[str] = 1,
        sigma: Any = 1.0,
        spectrum: Callable[..., Tensor] | None = None,
        conserved: bool | Sequence[bool] = False,
        parameters: Parameters | None = None,
        positive: bool = False,
    ) -> None:
        self._names = _component_names(components)
        count = len(self._names)
        self._grid = _make_grid(points, length, boundary, count)
        self._size, self._positive = self._grid.size, positive
        self._conserves = _each(conserved, count, "conserved", "component")
        if not all(isinstance(flag, bool) for flag in self._conserves):
            raise InputError(
                f"conserved must be True or False, or one of them per component, not {conserved!r}"
            )
        names = tuple(parameters or ())
        self._drift = UserFunction(drift, "drift", names)
        self._spectrum = None if spectrum is None else UserFunction(spectrum, "spectrum", names)
        self._sigma = UserFunction(sigma, "sigma", names) if callable(sigma) else _amplitudes(sigma, count)
        functions = (self._drift, self._spectrum, self._sigma)
        check_all_used(names, *(function for function in functions if isinstance(function, UserFunction)))
        super().__init__(parameters)

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        """The positions of the grid points along each axis."""
        return self._grid.coordinates(torch.zeros((), dtype=torch.float64, device="cpu"))

    def _h(self, phi: Tensor, theta: Tensor, p: Parameters) -> Tensor:
        fields, momenta = self._split(phi), self._split(theta)
        terms = [b * t for b, t in zip(self._call(self._drift, fields, p), momenta, strict=True)]
        density = sum(terms[1:], terms[0])
        for push in self._pushes(fields, momenta, p):
            density = density.addcmul(push, push, value=0.5)
        return density.flatten(-len(self._grid.shape)).sum(-1) * self._weight

    def _velocity(self, phi: Tensor, p: Parameters) -> Tensor:
        fields = self._split(phi)
        parts = [part.expand_as(fields[0]) for part in self._call(self._drift, fields, p)]
        return self._grid.flatten(torch.stack(parts, self._grid.dim(-1)))

    def _noise_increment(self, phi: Tensor, normal: Normal, p: Parameters) -> Tensor:
        # Transposing the operator in H by autograd keeps the simulated noise equal to it.
        with torch.enable_grad():
            theta = torch.zeros_like(phi, requires_grad=True)
            parts = self._pushes(self._split(phi), self._split(theta), p)
            total = torch.stack([(part * normal(part.shape)).sum() for part in parts]).sum()
            (increment,) = torch.autograd.grad(total, theta)
        return increment / math.sqrt(self._weight)

    def _check_parameters(self, p: Parameters) -> None:
        if self._spectrum is not None:
            k = wavenumbers(self._grid, self.coordinates[0])
            power = self._spectrum(p, k)
            if not isinstance(power, Tensor) or power.shape != k.shape or power.is_complex():
                raise InputError("spectrum must return a real tensor with the shape of its argument k")
            if not (power.isfinite() & (power >= 0)).all():
                raise InputError("spectrum must be finite and not negative at every wavenumber, 0 included")

    def _conserved(self) -> Tensor | None:
        """The sums of components whose integral neither drift nor noise changes, found by trial.

        Conserved noise alone is not enough, since the drift may hold reactions.
        """
        everywhere = isinstance(self._sigma, Constant) and self._sigma.value.all()
        if everywhere and self._spectrum is None and not any(self._conserves):
            return None
        grid, generator = self._grid, torch.Generator(device="cpu").manual_seed(0)
        shape = (2, 3, 2 + 2 * grid.components, grid.size)
        phi, theta = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        phi = torch.cat([0.1 + 0.8 * phi[0], 3 * phi[1], 6 * phi[2] - 3])
        with torch.enable_grad():
            theta = theta.flatten(0, 1).requires_grad_()
            (rates,) = torch.autograd.grad(self.hamiltonian(phi, theta).sum(), theta)
        rates = rates[rates.isfinite().all(-1)].unflatten(-1, (grid.components, grid.cells))
        if len(rates) <= grid.components:  # the drift is undefined there, so trust the flags
            sums = torch.eye(grid.components, dtype=phi.dtype, device="cpu")[list(self._conserves)]
        else:
            scale = rates.abs().sum(-1).amax(0).clamp_min(1e-100)
            _, strength, mixtures = torch.linalg.svd(rates.sum(-1) / scale, full_matrices=False)
            sums = torch.nn.functional.normalize(mixtures[strength < 1e-14] / scale, dim=-1)
        return sums.repeat_interleave(grid.cells, -1) if len(sums) else None

    def _split(self, state: Tensor) -> tuple[Tensor, ...]:
        grid = self._grid
        if state.shape[-1:] != (grid.size,):
            raise InputError(f"a state of this field has {grid.size} values, not shape {tuple(state.shape)}")
        if grid.components == 1:
            return (state if len(grid.shape) == 1 else state.unflatten(-1, grid.shape),)
        return grid.unflatten(state).unbind(grid.dim(-1))

    def _call(self, function: UserFunction, fields: tuple[Tensor, ...], p: Parameters) -> list[Tensor]:
        """One tensor per component, each broadcasting to a field."""
        like, count = fields[0], len(fields)
        value = function(p, like if count == 1 else fields, Space(self._grid, like))
        parts = value if isinstance(value, tuple | list) else [value]
        if len(parts) != count or not all(isinstance(part, Tensor | float | int) for part in parts):
            wanted = "a tensor" if count == 1 else f"a tuple of {count} tensors, one per component"
            raise InputError(f"{function.role} must return {wanted}")
        tensors = [torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in parts]
        for part in tensors:
            if part.shape not in ((), like.shape, self._grid.shape):
                raise InputError(
                    f"{function.role} returned shape {tuple(part.shape)} for u of {tuple(like.shape)}"
                )
        return tensors

    def _pushes(self, fields: tuple[Tensor, ...], momenta: tuple[Tensor, ...], p: Parameters) -> list[Tensor]:
        like = fields[0]
        if isinstance(self._sigma, Constant):
            sigmas = list(self._sigma.like(like).expand(len(fields)).unbind())
        else:
            sigmas = self._call(self._sigma, fields, p)
        gain = None
        if self._spectrum is not None:
            power = self._spectrum(p, wavenumbers(self._grid, like))
            gain = power.clamp_min(1e-300).sqrt()  # the root has no derivative at zero
        return [
            push
            for theta, sigma, conserved in zip(momenta, sigmas, self._conserves, strict=True)
            for push in pushes(self._grid, theta, sigma, gain, conserved)
        ]


def _component_names(components: int | Sequence[str]) -> tuple[str, ...]:
    if isinstance(components, list | tuple):
        if not components or not all(isinstance(name, str) for name in components):
            raise InputError(f"components must be a count or a list of names, not {components!r}")
        return tuple(components)
    count = as_count(components, "components")
    return ("u",) if count == 1 else tuple(f"u{index + 1}" for index in range(count))


def _make_grid(points: Any, length: Any, boundary: Any, components: int) -> Grid:
    points, length = _listed(points), _listed(length)
    dimensions = next((len(value) for value in (points, length) if isinstance(value, list | tuple)), 1)
    if dimensions not in (1, 2, 3):
        raise InputError(f"a field has one, two or three dimensions, not {dimensions}")
    shape = tuple(as_count(count, "points") for count in _each(points, dimensions, "points", "axis"))
    lengths = tuple(
        as_number(side, "length", above=0) for side in _each(length, dimensions, "length", "axis")
    )
    return Grid(shape, lengths, boundary, components)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _each(value: Any, count: int, name: str, owner: str) -> tuple[Any, ...]:
    value = _listed(value)
    values = tuple(value) if isinstance(value, list | tuple) else (value,) * count
    if len(values) != count:
        raise InputError(f"{name} needs one value, or one per {owner} ({count}), not {len(values)}")
    return values


def _amplitudes(sigma: Any, components: int) -> Constant:
    values = as_tensor(sigma, "sigma")
    if values.shape not in ((), (components,)):
        raise InputError(f"sigma needs one value, or one per component ({components}), or to be a function")
    return fixed_sigma(sigma, values)
