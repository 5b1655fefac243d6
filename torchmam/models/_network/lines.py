"""Reactions written as `name: 2 X + Y -> 3 X; rate`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from torchmam._errors import InputError
from torchmam.models._formulas.files import place_of
from torchmam.models._formulas.parse import MAX_LENGTH, NAME, parse, suggestion, tidy
from torchmam.models._formulas.scope import Scope, named
from torchmam.models._network.scheme import Reaction, Scheme, at_start, check_size

_ARROW = re.compile(r"(<-+>|<=+>|⇌|↔|⇄|⟷|⇔)|-+>|=+>|→|⟶|⇒")
_TERM = re.compile(rf"(?:([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*\*?\s*)?({NAME})")
_NOTHING = ("null", "none", "nil", "nothing", "emptyset")  # what other programs call the empty side
_EXAMPLE = "as in `2 X + Y -> 3 X; k`"


def read_lines(reactions: Any, species: Any, parameters: Any, definitions: Any) -> Scheme:
    entries = list(_entries(reactions))
    declared = named(species, "species", bare=True)
    check_size(len(declared), len(entries))
    if not entries:
        raise InputError(f"the network has no reactions; list them under reactions, {_EXAMPLE}")
    read = [_equation(row, *entry, declared) for row, entry in enumerate(entries)]
    names, labels = dict.fromkeys(declared), set()
    for reaction, _ in read:
        if reaction.name in labels:
            raise InputError(f"{reaction.place}: two reactions are named {reaction.name}")
        labels.add(reaction.name)
        for name in reaction.reactants | reaction.products:
            if declared and name not in declared:
                raise InputError(f"{reaction.place}: unknown species {name!r}{suggestion(name, declared)}")
            names[name] = None
    check_size(len(names), len(read))
    scope = Scope.read(names, parameters, definitions)
    known = names | dict.fromkeys(scope.names)
    for reaction, rates in read:
        reaction.rates = tuple(parse(rate, known, reaction.place) for rate in rates)
    for name, (value, place) in declared.items():
        if value is not None:
            scope.formulas[at_start(name)] = parse(value, known, place)
    return Scheme(list(names), [reaction for reaction, _ in read], scope)


def _entries(reactions: Any) -> Iterator[tuple[str, str]]:
    """Each reaction as one line, with its place. YAML makes a mapping of any line that has a colon."""
    if isinstance(reactions, str):
        lines = (line.partition("#")[0] for line in reactions.splitlines())
        yield from ((line, place_of(reactions, "")) for line in lines if line.strip())
        return
    if reactions is not None and not isinstance(reactions, Collection):
        raise InputError(f"reactions must be a list of lines, {_EXAMPLE}")
    for item in [reactions] if isinstance(reactions, Mapping) else reactions or ():
        if isinstance(item, str):
            yield item, place_of(item, "")
        elif isinstance(item, Mapping):
            yield from ((_joined(key, value), place_of(key, "")) for key, value in item.items())
        elif item is not None:
            raise InputError(f"each reaction must be one line, {_EXAMPLE}, not a {type(item).__name__}")


def _joined(key: Any, value: Any) -> str:
    is_equation = _ARROW.search(tidy(str(key)))
    parts = value if is_equation and isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, str | float | int) for part in parts):
        raise InputError(f"{place_of(key, 'reactions')}: write the reaction on one line, {_EXAMPLE}")
    return f"{key}{';' if is_equation else ':'} {', '.join(map(str, parts))}"


def _equation(row: int, line: str, place: str, declared: Collection[str]) -> tuple[Reaction, list[str]]:
    place = place or f"reactions[{row}]"
    if len(line) > MAX_LENGTH:
        raise InputError(f"{place}: the reaction has more than {MAX_LENGTH} characters, which is the limit")
    head, _, tail = tidy(line).partition(";")
    if _ARROW.search(tail):
        raise InputError(
            f"{place}: {line.strip()[:80]!r} holds several reactions; give each its own line, which in "
            "YAML starts with a dash: `- X -> Y; k`"
        )
    name, _, equation = head.rpartition(":")
    arrows, rates = list(_ARROW.finditer(equation)), _rates(tail, place)
    if len(arrows) != 1 or (name and not re.fullmatch(r"\w+", name.strip())):
        raise InputError(f"{place}: {line.strip()[:80]!r} needs one arrow, then ; and a rate, {_EXAMPLE}")
    arrow = arrows[0]
    if not rates:
        raise InputError(f"{place}: {line.strip()[:80]!r} has no rate; put it after a semicolon, {_EXAMPLE}")
    if len(rates) > (2 if arrow[1] else 1):
        raise InputError(f"{place}: {len(rates)} rates, but -> takes one and <-> takes two")
    sides = (_side(text, place, declared) for text in (equation[: arrow.start()], equation[arrow.end() :]))
    return Reaction(name.strip() or f"R{row + 1}", next(sides), next(sides), (), bool(arrow[1]), place), rates


def _side(text: str, place: str, declared: Collection[str]) -> dict[str, float]:
    counts: dict[str, float] = {}
    text = text.strip()
    empty = text in ("", "0", "∅", "Ø") or (text.lower() in _NOTHING and text not in declared)
    for term in [] if empty else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None or not 0 < float(match[1] or 1) < 1e9:
            raise InputError(f"{place}: {term.strip()[:40]!r} is not a species with its count, such as 2 X")
        counts[match[2]] = counts.get(match[2], 0.0) + float(match[1] or 1)
    return counts


def _rates(text: str, place: str) -> list[str]:
    """The text cut at commas and semicolons outside brackets."""
    text, cuts, depth = text.strip().rstrip(";"), [-1], 0
    for index, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character in ",;" and depth == 0:
            if re.search(r"(?<![\w.])[0-9]+,[0-9]$", text[max(0, index - 30) : index + 2]):
                raise InputError(
                    f"{place}: in {text[:80]!r}, write decimals with a point, and two rates as `1, 5`"
                )
            cuts.append(index)
    return [text[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(text)], strict=True)] if text else []
