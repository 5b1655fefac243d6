"""The user's say in how a network is read: new values, what is held fixed, and what to go on without."""

from __future__ import annotations

import re
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmam._checks import as_number
from torchmam._errors import InputError
from torchmam.models._formulas import tree
from torchmam.models._formulas.files import place_of
from torchmam.models._formulas.parse import NAME, parse, suggestion
from torchmam.models._formulas.scope import named
from torchmam.models._formulas.tree import ZERO, Node
from torchmam.models._formulas.values import as_floats, evaluate
from torchmam.models._network.scheme import (
    IGNORABLE,
    UNREADABLE,
    NotANetworkError,
    Scheme,
    at_start,
    option,
    rate_of,
)


@dataclass(frozen=True)
class Options:
    """The arguments of `from_file` that decide how a scheme is read."""

    parameters: Any = None
    initial: Any = None
    fixed: Any = None
    ignore: Any = None
    one_way: Any = None
    two_way: Any = None
    hopping: Any = None


def chosen(section: Any, title: str, known: Collection[str], kind: str) -> dict[str, tuple[Any, str]]:
    """An option that names some of `known`."""
    entries = named(section, title, bare=title != "initial")
    for name, (_, place) in entries.items():
        if name not in known:
            raise InputError(f"{place}: unknown {kind} {name!r}{suggestion(name, known)}")
    return entries


def apply(scheme: Scheme, options: Options, inert: Collection[str] = ()) -> dict[str, None]:
    """Change the scheme as the options say. Returns what is held, which includes the `inert` species."""
    quantities = dict.fromkeys([*scheme.species, *scheme.driven])
    initial = chosen(options.initial, "initial", quantities, "species")
    fixed = chosen(options.fixed, "fixed", quantities, "species")
    given = named(options.parameters, "parameters")
    levels = {name: entry for name, entry in [*initial.items(), *fixed.items()] if entry[0] is not None}
    still = ({*scheme.held, *inert} - scheme.driven.keys()) | fixed.keys() | (given.keys() & scheme.driven)
    held = {name: None for name in quantities if name in still}
    _set_levels(scheme, levels, held, given)
    # A parameter that the file lacks is no typing error if another option reads it.
    mentioned = re.findall(NAME, f"{[value for value, _ in levels.values()]} {options.hopping}")
    _check_settable(scheme, given, held)
    scheme.scope.override(options.parameters, new={*mentioned, *scheme.unset, *held})
    scheme.scope.formulas |= {at_start(name): tree.name(name) for name in given}
    return held


def _set_levels(
    scheme: Scheme, levels: dict[str, tuple[Any, str]], held: Collection[str], given: Collection[str]
) -> None:
    scope, known = scheme.scope, dict.fromkeys([*scheme.scope.names, *given])
    for name, (value, place) in levels.items():
        if isinstance(value, Tensor) and name in held:
            scope.formulas.pop(at_start(name), None)
            scope.define(name, value, place)
            continue
        source = as_number(value, place) if isinstance(value, Tensor) else value
        scope.formulas[at_start(name)] = parse(source, known, place)
    for name in held:
        if at_start(name) in scope.formulas:
            scope.define(name, scope.formulas[at_start(name)], f"species {name}")
        scope.formulas[at_start(name)] = tree.name(name)
    for name in scheme.frozen:
        scope.formulas[name] = tree.number(scope.values.pop(name))


def _check_settable(scheme: Scheme, given: Collection[str], held: Collection[str]) -> None:
    for name in given:
        if name in scheme.species and name not in held:
            raise InputError(f"{name} is a species, not a parameter; give it under initial or under fixed")
        if name in scheme.frozen:
            raise InputError(f"{name} sets a stoichiometry, so it can be changed only in the file")


def leave_out(scheme: Scheme, ignore: Any, reading: str) -> None:
    """Note what `ignore` allows to be left out, and refuse the rest."""
    ignored = chosen(ignore, "ignore", IGNORABLE, "feature")
    if left := [text for word, text in scheme.obstacles.items() if word not in ignored]:
        raise InputError(
            f"the model has {' and '.join(left)}, which {reading} cannot honour. "
            f"To go on without, set {option('ignore', list(scheme.obstacles))}"
        )
    scheme.notes += [f"ignored: {text}" for text in scheme.obstacles.values()]


def resolved(scheme: Scheme, held: Collection[str], variables: Collection[str]) -> dict[str, Node]:
    """Each of the scheme's formulas in terms of the variables and the parameters."""
    scope = scheme.scope
    for name in variables:
        if name not in scheme.unset:
            scope.formulas.setdefault(at_start(name), ZERO)
    meanings = scope.meanings()
    # A held species given as an amount is still a parameter of its own, and no formula of the volume.
    sizes = {name for volume in scheme.volumes.values() for name in volume.names} & scope.values.keys()
    plain = [name for name in held if name in meanings and meanings[name].names <= sizes]
    values = as_floats(scope.values)
    for name in plain:
        scope.define(name, tree.number(evaluate([meanings[name]], values)[0]), f"species {name}")
    return scope.meanings() if plain else meanings


def check_known(nodes: Iterable[Node], known: Container[str], owner: str) -> None:
    """Refuse a name that has no value, with the option that gives it one."""
    for name in sorted(name for node in nodes for name in node.names if name not in known):
        if name.startswith(UNREADABLE):
            raise InputError(
                f"{owner} uses {name[1:]}, which is not supported; if a rule brings it in, "
                "give that quantity a number under parameters"
            )
        if name.endswith(rate_of("")):
            raise NotANetworkError(f"{owner} uses the rate of change of {name.partition('@')[0]}")
        name = name.removesuffix(at_start(""))
        if not re.fullmatch(NAME, name):
            raise InputError(f"{owner} uses {name[:40]!r}, which is not a name")
        raise InputError(f"{owner} uses {name}, which has no value; give it one with {setting(name, 1)}")


def setting(name: str, value: float) -> str:
    return f"model.parameters.{name}={value} (in Python, parameters={{{name!r}: {value}}})"


def hopping_rates(scheme: Scheme, hopping: Any, variables: list[str]) -> dict[str, Node]:
    """The rate of each species that hops."""
    if hopping is None:
        return {}
    if not isinstance(hopping, Mapping):
        return dict.fromkeys(variables, _rate(scheme, "hopping", hopping, place_of(hopping, "hopping")))
    entries = chosen(hopping, "hopping", scheme.species, "species")
    return {name: _rate(scheme, f"hopping_{name}", *entry) for name, entry in entries.items()}


def _rate(scheme: Scheme, key: str, value: Any, place: str) -> Node:
    """A plain number becomes the parameter `key`, so that it can be scanned. Zero stays zero."""
    scope = scheme.scope
    node = value if isinstance(value, Tensor) else parse(value, scope.names, place)
    if isinstance(node, Node) and (node.names or node is ZERO):
        return node
    if key in scope.names or key in scheme.species:
        raise InputError(f"{place}: the model already has a {key!r}; give the rate as a parameter's name")
    scope.define(key, node, place)
    return tree.name(key)
