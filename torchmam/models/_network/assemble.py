"""From a scheme and the user's options to variables, parameters and jumps."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from torchmam._display import some
from torchmam._errors import InputError
from torchmam.models._base import Value
from torchmam.models._formulas import tree
from torchmam.models._formulas.program import MAX_NODES
from torchmam.models._formulas.tree import ONE, ZERO, Node, substitute, walk
from torchmam.models._formulas.values import as_floats
from torchmam.models._network.options import (
    Options,
    apply,
    check_known,
    chosen,
    hopping_rates,
    leave_out,
    resolved,
    setting,
)
from torchmam.models._network.scheme import (
    Jump,
    NotANetworkError,
    Reaction,
    Scheme,
    at_start,
    option,
)
from torchmam.models._network.splitting import DoubtError, Splitter
from torchmam.models._network.structure import change_matrix, conservation_laws

_STEPPED = {"floor": "floor or ceiling", "lgamma": "factorial"}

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
    warnings: list[str]


def assemble(scheme: Scheme, options: Options) -> Network:
    """The scheme is used up."""
    reading = _reading_species(scheme)
    held = apply(scheme, options)
    variables = [name for name in scheme.species if name not in held]
    _check_jumps_suffice(scheme, held, set(variables))
    leave_out(scheme, options.ignore, "a process of jumps")
    started = any(at_start(name) in scheme.scope.formulas for name in variables)
    hopping = hopping_rates(scheme, options.hopping, variables)
    meanings = resolved(scheme, held, variables)
    laws = [_laws(reaction, reading, meanings) for reaction in scheme.reactions]
    free, variables = variables, _without_bystanders(scheme, variables, laws)
    names = set(variables)
    if idle := [name for name in free if name not in names]:
        scheme.notes.append(f"held fixed, being read by no rate law: {', '.join(idle)}")
    known = {*variables, *scheme.scope.values}
    pairs = [pair for pair in zip(scheme.reactions, laws, strict=True) if pair[0].change(names)]
    if not pairs:
        raise NotANetworkError("no reaction changes a species that is free to vary")
    for reaction, rates in pairs:
        _check_law([rate for rate, _ in rates], known, names, reaction.label, scheme.time)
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
            if moving := sorted(used for used in node.names if used in names or _runs(used, scheme)):
                cause = "time" if moving[0] == scheme.time else f"the species {moving[0]}"
                raise NotANetworkError(
                    f"{title} of {name} depends on {cause}, but jumps need it constant",
                    "To hold it, give it a number",
                )
            check_known([node], scheme.scope.values, f"{title} of {name}")
    amounts = [meanings[name] for name in scheme.derived if name in meanings]
    factors = [*volumes, *(substitute(volume, meanings) for volume in scheme.volumes.values())]
    jumps = _jumps(scheme, options, pairs, variables, amounts, factors)
    levels = {name: meanings.get(name, tree.name(name)) for name in scheme.species if name in held}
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
        _unread_reactants(pairs, names),
    )


def _check_jumps_suffice(scheme: Scheme, held: Collection[str], variables: set[str]) -> None:
    if driven := [name for name in scheme.driven if name not in held]:
        cause = f"the model has a rate rule for {some(driven)}, which defines no jumps and so no noise"
        if any(reaction.change(variables.difference(driven)) for reaction in scheme.reactions):
            raise NotANetworkError(cause, f"To hold the initial value, set {option('fixed', driven)}")
        raise NotANetworkError(cause)
    for reaction in scheme.reactions:
        for name, count in reaction.varying:
            if name in variables:
                raise NotANetworkError(f"reaction {reaction.name} has a stoichiometry that changes, {count}")


def _runs(name: str, scheme: Scheme) -> bool:
    """Whether this is the time, and no option has frozen it."""
    return name == scheme.time and name not in scheme.scope.values


def _unread_reactants(pairs: list[tuple[Reaction, list[Law]]], variables: set[str]) -> list[str]:
    """`2 X -> 3 X; k*A` looks like mass action with the constant `k*A`, but it is the whole law."""
    found = []
    for reaction, laws in pairs:
        for (rate, orders), side in zip(laws, (reaction.reactants, reaction.products), strict=False):
            free = [name for name in side if name in variables]
            if reaction.place and orders is None and free and rate.names.isdisjoint(free):
                found.append(
                    f"{reaction.label}: the law {rate} names none of its reactants ({', '.join(free)}). "
                    "A rate that names a species is the whole law; for mass action, multiply by them"
                )
    return found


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
            name
            for change, rates in live
            for name, count in change.items()
            if count * _direction(rates[0][0]) < 0 or len(rates) > 1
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


def _direction(law: Node) -> float:
    """-1 for a law such as `-k*B`, which only ever runs its reaction backward."""
    first, *rest = tree.factors(law)
    return -1 if first.op == "number" and first.value < 0 and all(part.op != "add" for part in rest) else 1


def _check_law(rates: list[Node], known: set[str], variables: set[str], owner: str, time: str) -> None:
    if time not in known and any(time in rate.names for rate in rates):
        raise NotANetworkError(f"{owner} depends on time", f"To freeze the time, set {setting(time, 0)}")
    check_known(rates, known, owner)
    for node in walk(rates):
        if node.op in _STEPPED and not variables.isdisjoint(node.names):
            raise NotANetworkError(
                f"{owner} uses the function {_STEPPED[node.op]} of a species, which jumps do not support",
                "If a rule brings it in, give that quantity a number under parameters",
            )


def _jumps(
    scheme: Scheme,
    options: Options,
    pairs: list[tuple[Reaction, list[Law]]],
    variables: list[str],
    amounts: list[Node],
    volumes: list[Node],
) -> list[Jump]:
    names = dict.fromkeys(reaction.name for reaction in scheme.reactions)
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
    jumps, doubts = [], {}
    for reaction, rate, mass_action in sided:
        change = reaction.change(splitter.variables)
        if mass_action is not None or reaction.name in one_way:
            jumps.append(Jump(reaction, change, rate, (rate,) if mass_action is None else (), mass_action))
            continue
        net = bool(reaction.place) and reaction.reversible and len(reaction.rates) == 1
        try:
            found = splitter.jumps(reaction, rate, net=net, insist=reaction.name in two_way)
        except DoubtError as doubt:
            doubts[reaction.name] = str(doubt)
            continue
        if reaction.place and reaction.name not in two_way and (name := splitter.overdrawn(found[0])):
            raise InputError(
                f"{reaction.label} goes on at the rate {rate} when no {name} is left. A rate that names "
                f"a species is the whole law, so include {name} in it, or set "
                + option("one_way", [reaction.name])
            )
        jumps += found
    if doubts:
        first, *others = doubts
        raise NotANetworkError(
            doubts[first]
            + f". The laws of {some(others)} are in doubt too" * bool(others)
            + f". To keep the drift, with jumps both ways, set {option('two_way', [*two_way, *doubts])}",
            "To allow no jump where a law is negative, which changes the drift there, set "
            + option("one_way", [*one_way, *doubts]),
        )
    return jumps
