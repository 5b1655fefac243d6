"""The drift and the noise of a diffusion, from a YAML, SBML, Antimony or COMBINE file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._checks import as_number, as_tensor
from torchmam._display import some
from torchmam._errors import InputError
from torchmam.models._base import Parameters, Value
from torchmam.models._formulas.files import place_of, read_text, read_yaml
from torchmam.models._formulas.parse import parse, suggestion
from torchmam.models._formulas.program import TRACE, Program
from torchmam.models._formulas.scope import Scope, named
from torchmam.models._formulas.tables import Tables, column
from torchmam.models._formulas.tree import ZERO, Node, substitute
from torchmam.models._formulas.values import as_floats, evaluate
from torchmam.models._network.equations import Equations, equations
from torchmam.models._network.options import Options
from torchmam.models._network.sources import NETWORK_KEYS, sbml_scheme

MAX_VARIABLES = 1000
_KEYS = ("drift", "sigma", "parameters", "definitions", "period", "angles")
_TIME = "t"


class Formulas:
    """An array of formulas as a function of `x (N, n)`. If none reads `x`, there is no batch axis.

    With `from_above`, the derivatives at a variable that is exactly zero are those just above it, since
    concentrations often start there and a Hill function has none at the point itself.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        shape: tuple[int, ...],
        variables: Sequence[str],
        *,
        batch: bool,
        from_above: bool = False,
    ) -> None:
        self._shape, self._from_above, names = shape, from_above, set(variables)
        varies = batch or any(not names.isdisjoint(node.names) for node in nodes)
        self._values = Program(nodes, variables, sparse=from_above) if varies else Tables([column(nodes)])

    def __call__(self, x: Tensor, /, **p: Value) -> Tensor:
        if isinstance(self._values, Tables):
            return self._values(p, x)[0].view(self._shape)
        if self._from_above and self._values.delicate:
            near = self._values(x.T.add((x.T == 0).to(x.dtype), alpha=TRACE), p)
            return self._values.corrected(near, x.T, p).T.unflatten(-1, self._shape)
        return self._values(x.T, p).T.unflatten(-1, self._shape)


class FormulasInTime(Formulas):
    """The same as a function of `x` and `t`, which is the last of the variables."""

    def __call__(self, x: Tensor, t: Tensor, /, **p: Value) -> Tensor:  # type: ignore[override]
        return super().__call__(torch.cat([x, t], -1), **p)


@dataclass(frozen=True)
class DiffusionFile:
    equations: Equations
    drift: Formulas
    sigma: Any  # formulas, or the user's own function or trainable tensor
    noise: list[str]  # each variable's sigma in words, if it is formulas
    forcing: Node | None = None  # its period
    angles: tuple[int, ...] = ()

    def period(self, p: Parameters) -> float | None:
        if self.forcing is None:
            return None
        return as_number(float(evaluate([self.forcing], as_floats(p))[0]), "period", above=0)

    def initial_state(self, p: Parameters) -> Tensor | None:
        initial = self.equations.initial
        return None if initial is None else torch.from_numpy(np.array(evaluate(initial, as_floats(p))))

    def describe(self) -> str:
        drift = self.equations.drift
        noises = [f", sigma {text}" for text in self.noise] or [""] * len(drift)
        lines = [
            f"d{name}/dt = {node}{noise}" for (name, node), noise in zip(drift.items(), noises, strict=True)
        ]
        lines += [f"period: {self.forcing}"] * (self.forcing is not None)
        lines += [f"angles: {', '.join(list(drift)[index] for index in self.angles)}"] * bool(self.angles)
        return "\n".join([f"variables: {', '.join(drift)}", *self.equations.notes, *lines])


def read_diffusion(file: Any, sigma: Any, options: Options) -> DiffusionFile:
    path, text = read_text(file)
    scheme = sbml_scheme(path, text)
    content = {} if scheme else read_yaml(path, text, (*_KEYS, *NETWORK_KEYS))
    if content.keys() & NETWORK_KEYS:
        raise InputError(f"{path} holds a network; use +model=network, or torchmam.ReactionNetwork.from_file")
    try:
        found = equations(scheme, options) if scheme else _yaml_equations(content, options)
        _check_defined(found)
        sigma, noise = _noise(content.get("sigma", "1") if sigma is None else sigma, found, not scheme)
        drift = _formulas(list(found.drift.values()), (len(found.drift),), found, bool(scheme), batch=True)
        period, angles = content.get("period"), content.get("angles")
        if period is not None and not (
            isinstance(drift, FormulasInTime) or isinstance(sigma, FormulasInTime)
        ):
            raise InputError(f"{place_of(period, 'period')}: no formula depends on the time {_TIME}")
        return DiffusionFile(found, drift, sigma, noise, _period(period, found), _angles(angles, found))
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


def _time(found: Equations) -> list[str]:
    """In YAML, `t` is the time unless the file gives that name to something else."""
    return [] if _TIME in found.drift.keys() | found.values.keys() | found.meanings.keys() else [_TIME]


def _formulas(
    nodes: list[Node], shape: tuple[int, ...], found: Equations, from_above: bool, *, batch: bool
) -> Formulas:
    timed = any(time in node.names for time in _time(found) for node in nodes)
    kind, variables = (FormulasInTime, [*found.drift, _TIME]) if timed else (Formulas, list(found.drift))
    return kind(nodes, shape, variables, batch=batch, from_above=from_above)


def _period(source: Any, found: Equations) -> Node | None:
    if source is None:
        return None
    node = _FormulaReader([], found.values, found.meanings)(source, "period")
    if not node.names <= found.values.keys():
        raise InputError(f"{place_of(source, 'period')}: the period must be a formula of parameters alone")
    return node


def _angles(source: Any, found: Equations) -> tuple[int, ...]:
    variables, given = list(found.drift), named(source, "angles", bare=True)
    for name, (_, place) in given.items():
        if name not in variables:
            raise InputError(f"{place}: angles has an unknown variable {name!r}{suggestion(name, variables)}")
    return tuple(map(variables.index, given))


class _FormulaReader:
    """Parses formulas, and refuses one that has a value nowhere."""

    def __init__(self, variables: Sequence[str], values: Parameters, meanings: dict[str, Node]) -> None:
        random = np.random.default_rng(0)
        points = random.normal(size=(len(variables), 64)) * np.geomspace(1e-3, 1e3, 64)
        points[:, ::2] = abs(points[:, ::2])
        self._probes = as_floats(values) | dict(zip(variables, points, strict=True))
        self._meanings, self._known = meanings, dict.fromkeys([*variables, *values, *meanings])

    def __call__(self, source: Any, place: str) -> Node:
        place = place_of(source, place)
        return self.checked(substitute(parse(source, self._known, place), self._meanings), place)

    def checked(self, node: Node, place: str) -> Node:
        if not np.isfinite(evaluate([node], self._probes)[0]).any():
            raise InputError(f"{place}: {node} is NaN or infinite")
        return node


def _check_defined(found: Equations) -> None:
    """An equation must have a value at the file's start, or at least somewhere."""
    if found.initial is not None:
        values = as_floats(found.values)
        start = dict(zip(found.drift, evaluate(found.initial, values), strict=True))
        reader = _FormulaReader(list(found.drift), found.values, {})
        for (name, node), value in zip(
            found.drift.items(), evaluate(list(found.drift.values()), values | start), strict=True
        ):
            if not np.isfinite(value):
                reader.checked(node, f"the equation of {name}")


def _yaml_equations(content: dict[str, Any], options: Options) -> Equations:
    for key in ("initial", "fixed"):
        if named(getattr(options, key), key, bare=True):
            raise InputError(
                f"{key} is for SBML and Antimony files; a diffusion in YAML has no initial state"
            )
    entries = named(content.get("drift"), "drift")
    if not 0 < len(entries) <= MAX_VARIABLES:
        raise InputError(
            f"drift must give a formula for each of 1 to {MAX_VARIABLES} variables, as in `x: x - x^3`"
        )
    declared = [entries, *(named(content.get(key), key) for key in ("parameters", "definitions"))]
    variables = [*entries, *[_TIME] * all(_TIME not in names for names in declared)]
    scope = Scope.read(variables, content.get("parameters"), content.get("definitions"))
    scope.override(options.parameters)
    meanings = scope.meanings()
    formula = _FormulaReader(variables, scope.values, meanings)
    return Equations({name: formula(*entry) for name, entry in entries.items()}, scope.values, meanings)


def _noise(sigma: Any, found: Equations, in_yaml: bool) -> tuple[Any, list[str]]:
    if callable(sigma) or (isinstance(sigma, Tensor) and sigma.requires_grad):
        if found.clock:
            raise InputError(f"sigma must be numbers or formulas, since {found.clock} is a variable here")
        return sigma, []
    variables = tuple(found.drift)
    rows, is_matrix = _sigma_rows(_plain(sigma), variables[:-1] if found.clock else variables)
    rows += [["0"] * len(rows[0])] * bool(found.clock)
    formula = _FormulaReader([*variables, *_time(found) * in_yaml], found.values, found.meanings)
    table = [[formula(entry, "sigma") for entry in row] for row in rows]
    nodes = [node for row in table for node in row]
    if all(node is ZERO for node in nodes):
        raise InputError("sigma is zero, so there is no noise to drive a transition")
    shape = (len(rows), len(rows[0])) if is_matrix else (len(rows),)
    return _formulas(nodes, shape, found, False, batch=False), [", ".join(map(str, row)) for row in table]


def _plain(sigma: Any) -> Any:
    """With lists in place of tuples, arrays and tensors."""
    if isinstance(sigma, Mapping):
        return {name: _plain(value) for name, value in sigma.items()}
    if isinstance(sigma, Tensor | np.ndarray):
        return as_tensor(sigma, "sigma").tolist()
    return [_plain(item) for item in sigma] if isinstance(sigma, list | tuple) else sigma


def _sigma_rows(sigma: Any, variables: Sequence[str]) -> tuple[list[list[Any]], bool]:
    """One row for each variable, and whether they are those of a matrix or the entries of a diagonal."""
    if isinstance(sigma, Mapping):
        given = named(sigma, "sigma")
        for name, (_, place) in given.items():
            if name not in variables:
                raise InputError(
                    f"{place}: sigma has an unknown variable {name!r}{suggestion(name, variables)}"
                )
        width = next((len(row) for row, _ in given.values() if isinstance(row, list)), None)
        sigma = [
            given[name][0] if name in given else "0" if width is None else ["0"] * width for name in variables
        ]
    rows = sigma if isinstance(sigma, list) else [sigma] * len(variables)
    widths = {len(row) if isinstance(row, list) else None for row in rows}
    if len(rows) != len(variables) or len(widths) != 1 or widths == {0}:
        raise InputError(
            f"sigma must be one number or formula, or for each of the {len(variables)} variables "
            f"({some(variables)}) one of those or a row of them, all rows of one length"
        )
    return ([[row] for row in rows], False) if widths == {None} else (rows, True)
