"""The drift and the noise of a diffusion, from a YAML file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._base import Value
from torchmam.models._formulas.files import is_xml, place_of, read_text, read_yaml
from torchmam.models._formulas.parse import parse, suggestion
from torchmam.models._formulas.program import Program, Tables, column
from torchmam.models._formulas.scope import Scope, named
from torchmam.models._formulas.tree import ZERO, Node, substitute
from torchmam.models._formulas.values import as_floats, evaluate

MAX_VARIABLES = 1000
_KEYS = ("drift", "sigma", "parameters", "definitions")


class Formulas:
    """An array of formulas as a function of `x (N, n)`. If none reads `x`, there is no batch axis."""

    def __init__(
        self, nodes: Sequence[Node], shape: tuple[int, ...], variables: Sequence[str], *, batch: bool
    ) -> None:
        self._shape = shape
        varies = batch or any(not node.names.isdisjoint(variables) for node in nodes)
        self._values = Program(nodes, variables) if varies else Tables([column(nodes)])

    def __call__(self, x: Tensor, /, **p: Value) -> Tensor:
        if isinstance(self._values, Tables):
            return self._values(p, x)[0].view(self._shape)
        return self._values(x.T, p).T.unflatten(-1, self._shape)


class DiffusionFile(NamedTuple):
    variables: tuple[str, ...]
    drift: Formulas
    sigma: Formulas
    parameters: dict[str, Value]


def read_diffusion(file: Any, parameters: Any) -> DiffusionFile:
    path, text = read_text(file)
    content = {"reactions": text} if is_xml(text) else read_yaml(path, text, (*_KEYS, "reactions", "species"))
    if content.keys() & {"reactions", "species"}:
        raise InputError(f"{path} holds a network; use +model=network, or torchmam.ReactionNetwork.from_file")
    try:
        return _read(content, parameters)
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


def _read(content: dict[str, Any], parameters: Any) -> DiffusionFile:
    entries = named(content.get("drift"), "drift")
    if not 0 < len(entries) <= MAX_VARIABLES:
        raise InputError(
            f"drift must give a formula for each of 1 to {MAX_VARIABLES} variables, as in `x: x - x^3`"
        )
    variables = tuple(entries)
    scope = Scope.read(variables, content.get("parameters"), content.get("definitions"))
    scope.override(parameters)
    meanings, known = scope.meanings(), dict.fromkeys([*variables, *scope.names])

    def formula(source: Any, place: str) -> Node:
        node = substitute(parse(source, known, place_of(source, place)), meanings)
        if not np.isfinite(evaluate([node], probes)[0]).any():
            raise InputError(f"{place_of(source, place)}: {node} is NaN or infinite")
        return node

    random = np.random.default_rng(0)
    points = random.normal(size=(len(variables), 64)) * np.geomspace(1e-3, 1e3, 64)
    points[:, ::2] = abs(points[:, ::2])
    probes = as_floats(scope.values) | dict(zip(variables, points, strict=True))
    drift = [formula(*entry) for entry in entries.values()]
    rows, is_matrix = _sigma_rows(content.get("sigma", "1"), variables)
    sigma = [formula(entry, "sigma") for row in rows for entry in row]
    if all(node is ZERO for node in sigma):
        raise InputError("sigma is zero, so there is no noise to drive a transition")
    shape = (len(rows), len(rows[0])) if is_matrix else (len(rows),)
    return DiffusionFile(
        variables,
        Formulas(drift, (len(drift),), variables, batch=True),
        Formulas(sigma, shape, variables, batch=False),
        scope.values,
    )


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
            f"sigma must be one formula, or for each of the {len(variables)} variables a formula or a row of "
            "formulas, all rows of one length"
        )
    return ([[row] for row in rows], False) if widths == {None} else (rows, True)
