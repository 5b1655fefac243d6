"""The user's say in how a network is read: new values, what is held fixed, and what to go on without."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._formulas import tree
from torchmam.models._formulas.files import place_of
from torchmam.models._formulas.parse import NAME, parse, suggestion
from torchmam.models._formulas.scope import named
from torchmam.models._formulas.tree import ZERO, Node
from torchmam.models._network.scheme import IGNORABLE, Scheme, at_start, option


@dataclass(frozen=True)
class Options:
    """The arguments of `ReactionNetwork.from_file` that decide how a scheme is read."""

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


def apply(scheme: Scheme, options: Options) -> list[str]:
    """Change the scheme as the options say, and refuse what they leave open. Returns the held species."""
    initial = chosen(options.initial, "initial", scheme.species, "species")
    fixed = chosen(options.fixed, "fixed", scheme.species + scheme.driven, "species")
    given = named(options.parameters, "parameters")
    levels = {name: entry for name, entry in [*initial.items(), *fixed.items()] if entry[0] is not None}
    held = [name for name in scheme.species if name in scheme.held or name in fixed]
    _set_levels(scheme, levels, held, given)
    # A parameter that the file lacks is no typing error if another option reads it.
    mentioned = re.findall(NAME, f"{[value for value, _ in levels.values()]} {options.hopping}")
    _check_settable(scheme, given, held)
    scheme.scope.override(options.parameters, new={*mentioned, *scheme.unset, *held})
    scheme.scope.formulas |= {at_start(name): tree.name(name) for name in given}
    if driven := [name for name in scheme.driven if name not in fixed and name not in given]:
        raise InputError(
            f"the model has a rate rule for {', '.join(driven)}, which defines no jumps and so no noise. "
            f"To hold the initial value, set {option('fixed', driven)}"
        )
    _ignore(scheme, options.ignore)
    return held


def _set_levels(
    scheme: Scheme, levels: dict[str, tuple[Any, str]], held: list[str], given: Collection[str]
) -> None:
    scope = scheme.scope
    for name, (value, place) in levels.items():
        if isinstance(value, Tensor) and (name in held or name not in scheme.species):
            scope.formulas.pop(at_start(name), None)
            scope.define(name, value, place)
            continue
        node = parse(value.item() if isinstance(value, Tensor) else value, [*scope.names, *given], place)
        if name in scheme.species:
            scope.formulas[at_start(name)] = node
        else:
            scope.define(name, node, place)
    for name in held:
        if at_start(name) in scope.formulas:
            scope.define(name, scope.formulas[at_start(name)], f"species {name}")
        scope.formulas[at_start(name)] = tree.name(name)
    for name in scheme.frozen:
        scope.formulas[name] = tree.number(scope.values.pop(name))


def _check_settable(scheme: Scheme, given: Collection[str], held: list[str]) -> None:
    for name in given:
        if name in scheme.species and name not in held:
            raise InputError(f"{name} is a species, not a parameter; give it under initial or under fixed")
        if name in scheme.frozen:
            raise InputError(f"{name} sets a stoichiometry, so it can be changed only in the file")


def _ignore(scheme: Scheme, ignore: Any) -> None:
    ignored = chosen(ignore, "ignore", IGNORABLE, "feature")
    if left := [text for word, text in scheme.obstacles.items() if word not in ignored]:
        raise InputError(
            f"the model has {' and '.join(left)}, which a process of jumps cannot honour. "
            f"To go on without, set {option('ignore', list(scheme.obstacles))}"
        )
    scheme.notes += [f"ignored: {text}" for text in scheme.obstacles.values()]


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
