"""A scheme as ordinary differential equations, for a diffusion with the user's own noise."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchmam._display import some
from torchmam._errors import InputError
from torchmam.models._base import Value
from torchmam.models._formulas import tree
from torchmam.models._formulas.rewriting import rate_of_change
from torchmam.models._formulas.scope import Scope
from torchmam.models._formulas.tree import ONE, ZERO, Node, substitute
from torchmam.models._formulas.values import as_floats, evaluate
from torchmam.models._network.options import Options, apply, check_known, leave_out, resolved
from torchmam.models._network.scheme import Scheme, at_start, option, rate_of
from torchmam.models._network.structure import change_matrix, combination, conservation_laws


@dataclass(frozen=True)
class Equations:
    """All formulas are in terms of the variables, which are the keys of `drift`, and of `values`."""

    drift: dict[str, Node]
    values: dict[str, Value]
    meanings: dict[str, Node]  # the named formulas, which sigma may use too
    initial: list[Node] | None = None
    clock: str | None = None  # the last variable, if it stands for the time
    notes: tuple[str, ...] = ()


def equations(scheme: Scheme, options: Options) -> Equations:
    """A variable is whatever a reaction or a rate rule changes. The scheme is used up."""
    flows, boundary = _flows(scheme), set(scheme.held)
    if both := [name for name in scheme.driven if name in flows and name not in boundary]:
        raise InputError(f"{both[0]} has a rate rule and is changed by reactions too, which SBML forbids")
    inert = [name for name in scheme.species if name not in flows and not _may_be_diluted(scheme, name)]
    for name in inert:
        scheme.scope.formulas.setdefault(at_start(name), ZERO)
    held = apply(scheme, options, inert)
    leave_out(scheme, options.ignore, "differential equations")
    variables = [name for name in dict.fromkeys([*scheme.species, *scheme.driven]) if name not in held]
    if not variables:
        raise InputError("the model has no dynamics: no reaction or rate rule changes anything that is free")
    meanings = resolved(scheme, held, variables)
    initial = [substitute(tree.name(at_start(name)), meanings) for name in variables]
    values = scheme.scope.values
    runs = scheme.time not in values
    drift = _drift(scheme, flows, variables, held, meanings, runs)
    clock = scheme.time if runs and any(scheme.time in node.names for node in drift.values()) else None
    if clock:
        drift[clock] = ONE
        initial.append(ZERO)
    known = drift.keys() | values.keys()
    for (name, node), start in zip(drift.items(), initial, strict=True):
        check_known([node], known, f"the equation of {name}")
        check_known([start], values, f"the initial value of {name}")
    for name, value in zip(drift, evaluate(initial, as_floats(values)), strict=True):
        if not np.isfinite(value):
            raise InputError(f"the initial value of {name} is {value}; give one with model.initial.{name}=1")
    named = {name: node for name, node in meanings.items() if "@" not in name and node.names <= known}
    return Equations(drift, values, named, initial, clock, (*scheme.notes, *_remarks(scheme, drift, clock)))


def _flows(scheme: Scheme) -> dict[str, list[Node]]:
    """What each reaction adds to each species' amount, per time."""
    flows, species = defaultdict(list), set(scheme.species)
    for reaction in scheme.reactions:
        counts = [(name, tree.number(count)) for name, count in reaction.change(species).items()]
        for name, count in (*counts, *reaction.varying):
            flows[name].append(tree.mul(count, reaction.rates[0]))
    return dict(flows)


def _may_be_diluted(scheme: Scheme, species: str) -> bool:
    """Whether a rule sets its compartment, which then has a value at the start besides."""
    return any(at_start(place) in scheme.scope.formulas for place in scheme.compartments[species].names)


def _drift(
    scheme: Scheme,
    flows: dict[str, list[Node]],
    variables: list[str],
    held: dict[str, None],
    meanings: dict[str, Node],
    runs: bool,
) -> dict[str, Node]:
    """A concentration also falls as its compartment grows, so one rate may need others."""
    changes = {name: tree.name(rate_of(name)) for name in variables} | ({scheme.time: ONE} if runs else {})
    rates = dict.fromkeys(map(rate_of, [*held, *scheme.scope.values]), ZERO)
    for name in variables:
        if name in scheme.driven:
            rate = scheme.driven[name]
        else:
            size = substitute(scheme.compartments[name], meanings)
            dilution = tree.mul(tree.MINUS, tree.name(name), rate_of_change(size, changes))
            inflow = tree.divide(tree.add(*flows.get(name, ())), scheme.volumes[name])
            rate = tree.add(inflow, tree.divide(dilution, size))
        rates[rate_of(name)] = substitute(rate, meanings)
    asked = {name.removesuffix(rate_of("")) for rate in rates.values() for name in rate.names if "@" in name}
    rates |= {rate_of(name): rate_of_change(meanings[name], changes) for name in asked if name in meanings}
    found = Scope({}, rates).meanings()
    return {name: found[rate_of(name)] for name in variables}


def _remarks(scheme: Scheme, drift: dict[str, Node], clock: str | None) -> list[str]:
    """What keeps these equations from having isolated stable states, and the option that helps."""
    remarks = []
    if clock:
        remarks.append(f"{clock} is a variable with no noise; model.parameters.{clock}=0 freezes it")
    read = {name for node in drift.values() for name in node.names}
    if (unread := [name for name in drift if name not in read]) and len(unread) < len(drift):
        remarks.append(f"no equation reads {some(unread)}; to leave them out, set {option('fixed', unread)}")
    species = [name for name in scheme.species if name in drift and name not in scheme.driven]
    names = set(species)
    changes = [change for reaction in scheme.reactions if (change := reaction.change(names))]
    if changes and not any(reaction.varying for reaction in scheme.reactions):
        totals = [combination(law, species) for law in conservation_laws(change_matrix(changes, species))]
        if totals:
            remarks.append(f"the reactions conserve the amounts {some(totals)}, but the noise need not")
    return remarks
