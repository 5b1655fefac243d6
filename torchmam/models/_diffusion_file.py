"""The drift and the noise of a diffusion, from a YAML, SBML, Antimony or COMBINE file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._checks import as_tensor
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
_KEYS = ("drift", "sigma", "parameters", "definitions")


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


@dataclass(frozen=True)
class DiffusionFile:
    equations: Equations
    drift: Formulas
    sigma: Any  # formulas, or the user's own function or trainable tensor
    noise: list[str]  # each variable's sigma in words, if it is formulas

    def initial_state(self, p: Parameters) -> Tensor | None:
        initial = self.equations.initial
        return None if initial is None else torch.from_numpy(np.array(evaluate(initial, as_floats(p))))

    def describe(self) -> str:
        drift = self.equations.drift
        noises = [f", sigma {text}" for text in self.noise] or [""] * len(drift)
        lines = [
            f"d{name}/dt = {node}{noise}" for (name, node), noise in zip(drift.items(), noises, strict=True)
        ]
        return "\n".join([f"variables: {', '.join(drift)}", *self.equations.notes, *lines])


def read_diffusion(file: Any, sigma: Any, options: Options) -> DiffusionFile:
    path, text = read_text(file)
    scheme = sbml_scheme(path, text)
    content = {} if scheme else read_yaml(path, text, (*_KEYS, *NETWORK_KEYS))
    if content.keys() & NETWORK_KEYS:
        raise InputError(f"{path} holds a network; use +model=network, or torchmam.ReactionNetwork.from_file")
    try:
        found = equations(scheme, options) if scheme else _yaml_equations(content, options)
        variables = tuple(found.drift)
        _check_defined(found)
        drift = Formulas(
            list(found.drift.values()), (len(variables),), variables, batch=True, from_above=bool(scheme)
        )
        return DiffusionFile(
            found, drift, *_noise(content.get("sigma", "1") if sigma is None else sigma, found)
        )
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


class _Reader:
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
        reader = _Reader(list(found.drift), found.values, {})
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
    scope = Scope.read(entries, content.get("parameters"), content.get("definitions"))
    scope.override(options.parameters)
    meanings = scope.meanings()
    formula = _Reader(list(entries), scope.values, meanings)
    return Equations({name: formula(*entry) for name, entry in entries.items()}, scope.values, meanings)


def _noise(sigma: Any, found: Equations) -> tuple[Any, list[str]]:
    if callable(sigma) or (isinstance(sigma, Tensor) and sigma.requires_grad):
        if found.clock:
            raise InputError(f"sigma must be numbers or formulas, since {found.clock} is a variable here")
        return sigma, []
    variables = tuple(found.drift)
    rows, is_matrix = _sigma_rows(_plain(sigma), variables[:-1] if found.clock else variables)
    rows += [["0"] * len(rows[0])] * bool(found.clock)
    formula = _Reader(variables, found.values, found.meanings)
    table = [[formula(entry, "sigma") for entry in row] for row in rows]
    nodes = [node for row in table for node in row]
    if all(node is ZERO for node in nodes):
        raise InputError("sigma is zero, so there is no noise to drive a transition")
    shape = (len(rows), len(rows[0])) if is_matrix else (len(rows),)
    return Formulas(nodes, shape, variables, batch=False), [", ".join(map(str, row)) for row in table]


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
