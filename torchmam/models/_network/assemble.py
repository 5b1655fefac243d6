"""From a scheme and the user's options to variables, parameters and jumps."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from torchmam._errors import InputError
from torchmam.models._base import Value
from torchmam.models._formulas import tree
from torchmam.models._formulas.program import MAX_NODES
from torchmam.models._formulas.tree import ONE, ZERO, Node, substitute, walk
from torchmam.models._formulas.values import as_floats, evaluate
from torchmam.models._network.options import Options, apply, chosen, hopping_rates
from torchmam.models._network.scheme import (
    TIME,
    UNREADABLE,
    Jump,
    Reaction,
    Scheme,
    at_start,
    option,
)
from torchmam.models._network.splitting import Splitter
from torchmam.models._network.structure import change_matrix, conservation_laws

Law = tuple[Node, dict[str, float] | None]  # with its orders, if it is mass action


@dataclass(frozen=True)
class Network:
    """All formulas are in terms of `variables` and `values` alone. Lists follow `variables`."""

    variables: tuple[str, ...]
    values: dict[str, Value]
    reactions: list[Reaction]
    jumps: list[Jump]
    volumes: list[Node]
    initial: list[Node] | None
    hopping: list[Node]
    held: dict[str, Node]
    notes: list[str]


def assemble(scheme: Scheme, options: Options) -> Network:
    """The scheme is used up."""
    reading = _reading_species(scheme)
    held = apply(scheme, options)
    variables = [name for name in scheme.species if name not in held]
    started = any(at_start(name) in scheme.scope.formulas for name in variables)
    hopping = hopping_rates(scheme, options.hopping, variables)
    meanings = _meanings(scheme, held, variables)
    laws = [_laws(reaction, reading, meanings) for reaction in scheme.reactions]
    free, variables = variables, _without_bystanders(scheme, variables, laws)
    if idle := [name for name in free if name not in variables]:
        scheme.notes.append(f"held fixed, being read by no rate law: {', '.join(idle)}")
    known = {*variables, *scheme.scope.values}
    pairs = [pair for pair in zip(scheme.reactions, laws, strict=True) if pair[0].change(set(variables))]
    if not pairs:
        raise InputError("no reaction changes a species that is free to vary")
    for reaction, rates in pairs:
        _check_known((rate for rate, _ in rates), known, reaction.label)
    volumes, hops, initial = (
        [substitute(source.get(name, default), meanings) for name in variables]
        for source, default in (
            (scheme.volumes, ONE),
            (hopping, ZERO),
            ({name: tree.name(at_start(name)) for name in variables}, ZERO),
        )
    )
    for nodes, title in ((volumes, "the volume"), (hops, "the hopping rate"), (initial, "the initial value")):
        for name, node in zip(variables, nodes, strict=True):
            _check_known([node], scheme.scope.values.keys(), f"{title} of {name}", variables)
    amounts = [meanings[name] for name in scheme.derived if name in meanings]
    factors = [*volumes, *(substitute(volume, meanings) for volume in scheme.volumes.values())]
    jumps = _jumps(scheme, options, pairs, variables, amounts, factors)
    levels = {name: meanings.get(name, tree.name(name)) for name in held}
    return Network(
        tuple(variables),
        scheme.scope.values,
        scheme.reactions,
        jumps,
        volumes,
        initial if started else None,
        hops,
        {name: level for name, level in levels.items() if level.names <= scheme.scope.values.keys()},
        scheme.notes,
    )


def _meanings(scheme: Scheme, held: list[str], variables: list[str]) -> dict[str, Node]:
    scope = scheme.scope
    for name in variables:
        scope.formulas.setdefault(at_start(name), ZERO)
    meanings = scope.meanings()
    # A held species given as an amount is still a parameter of its own, and no formula of the volume.
    sizes = {name for volume in scheme.volumes.values() for name in volume.names} & scope.values.keys()
    plain = [name for name in held if name in meanings and meanings[name].names <= sizes]
    for name in plain:
        scope.define(
            name, tree.number(evaluate([meanings[name]], as_floats(scope.values))[0]), f"species {name}"
        )
    return scope.meanings() if plain else meanings


def _reading_species(scheme: Scheme) -> set[str]:
    """The species, and the definitions that depend on one."""
    species = set(scheme.species)
    return species | {name for name, node in scheme.scope.meanings().items() if node.names & species}


def _laws(reaction: Reaction, species: set[str], meanings: dict[str, Node]) -> list[Law]:
    laws: list[Law] = []
    for rate, side in zip(reaction.rates, (reaction.reactants, reaction.products), strict=False):
        if not reaction.place or not species.isdisjoint(rate.names):
            laws.append((substitute(rate, meanings), None))
            continue
        if reaction.reversible and len(reaction.rates) == 1:
            raise InputError(f"{reaction.label} needs two rate constants, as in `A <-> B; k_on, k_off`")
        powers = [tree.power(tree.name(name), tree.number(count)) for name, count in side.items()]
        laws.append((substitute(tree.mul(rate, *powers), meanings), side))
    return laws


def _without_bystanders(scheme: Scheme, variables: list[str], laws: list[list[Law]]) -> list[str]:
    """Drop sources and sinks that no law reads. They never settle, and they have no part in the action."""
    while True:
        names = set(variables)
        changes = [reaction.change(names) for reaction in scheme.reactions]
        live = [(change, rates) for change, rates in zip(changes, laws, strict=True) if change]
        read = {name for _, rates in live for rate, _ in rates for name in rate.names}
        unread = {name for change, _ in live for name in change} - read
        if not unread:
            return variables
        used = {
            name for change, rates in live for name, count in change.items() if count < 0 or len(rates) > 1
        }
        totals = conservation_laws(change_matrix([change for change, _ in live], variables))
        bounded = totals[(totals >= 0).all(1)].sum(0) > 0
        gone = [
            name
            for name, kept in zip(variables, bounded, strict=True)
            if name in unread and (name in used or not kept)
        ]
        if not gone or all(set(change) <= set(gone) for change, _ in live):
            return variables
        variables = [name for name in variables if name not in gone]


def _check_known(
    nodes: Iterable[Node], known: Collection[str], owner: str, variables: Collection[str] = ()
) -> None:
    for name in sorted(name for node in nodes for name in node.names if name not in known):
        if name in variables:
            raise InputError(f"{owner} depends on the species {name}, but must be constant; give it a number")
        if name.startswith(UNREADABLE):
            raise InputError(
                f"{owner} uses {name[1:]}, which is not supported; if a rule brings it in, "
                "give that quantity a number under parameters"
            )
        name = name.removesuffix(at_start(""))
        trouble = "depends on time" if name == TIME else f"uses {name}, which has no value"
        raise InputError(
            f"{owner} {trouble}; give it a fixed value with model.parameters.{name}=1 "
            f"(in Python, parameters={{{name!r}: 1}})"
        )


def _jumps(
    scheme: Scheme,
    options: Options,
    pairs: list[tuple[Reaction, list[Law]]],
    variables: list[str],
    amounts: list[Node],
    volumes: list[Node],
) -> list[Jump]:
    names = [reaction.name for reaction in scheme.reactions]
    one_way, two_way = (
        chosen(getattr(options, key), key, names, "reaction") for key in ("one_way", "two_way")
    )
    if both := one_way.keys() & two_way.keys():
        raise InputError(f"reaction {min(both)} is under both one_way and two_way")
    sided = [
        (reaction.reversed() if side else reaction, *law)
        for reaction, laws in pairs
        for side, law in enumerate(laws)
    ]
    work = 0
    for _, rate, _ in sided:
        if (work := work + len(walk([rate]))) > MAX_NODES:
            raise InputError(f"the rate laws have more than {MAX_NODES} operations, which is the limit")
    values = as_floats(scheme.scope.values)
    splitter = Splitter(
        variables, values, [(reaction, rate) for reaction, rate, _ in sided], amounts, volumes
    )
    jumps = []
    for reaction, rate, mass_action in sided:
        change = reaction.change(splitter.variables)
        if mass_action is not None or reaction.name in one_way:
            jumps.append(Jump(reaction, change, rate, (rate,) if mass_action is None else (), mass_action))
            continue
        net = bool(reaction.place) and reaction.reversible and len(reaction.rates) == 1
        found = splitter.jumps(reaction, rate, net or reaction.name in two_way)
        if reaction.place and (name := splitter.overdrawn(found[0])):
            raise InputError(
                f"{reaction.label} goes on at the rate {rate} when no {name} is left. A rate that names "
                f"a species is the whole law, so include {name} in it, or set "
                + option("one_way", [reaction.name])
            )
        jumps += found
    return jumps
