"""A network as its source states it, whatever the format, and the jumps that it becomes."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace

from torchmam._errors import InputError
from torchmam.models._formulas.scope import Scope
from torchmam.models._formulas.tree import Node, negate

MAX_SPECIES = 1000
MAX_REACTIONS = 5000
IGNORABLE = ("events", "delays", "fast", "algebraic_rules")
TIME = "time"
UNREADABLE = "?"  # starts the name that stands for a construct with no meaning here


def at_start(name: str) -> str:
    """The name of a quantity's initial value."""
    return f"{name}@0"


def rate_of(name: str) -> str:
    """The name of a quantity's rate of change."""
    return f"{name}@rate"


class NotANetworkError(InputError):
    """What stands in the way of jumps, though perhaps not of equations.

    A second argument is a remedy that changes the dynamics, and so comes after any that keeps them.
    """

    def __str__(self) -> str:
        return ". ".join(self.args)


def option(key: str, names: Sequence[str]) -> str:
    """How an option is written, for the end of a refusal."""
    return f"model.{key}=[{','.join(names)}] (in Python, {key}={list(names)})"


def check_size(species: int, reactions: int) -> None:
    if species > MAX_SPECIES or reactions > MAX_REACTIONS:
        raise InputError(
            f"the network has {species} species and {reactions} reactions; "
            f"the limits are {MAX_SPECIES} and {MAX_REACTIONS}"
        )


@dataclass
class Reaction:
    name: str
    reactants: dict[str, float]
    products: dict[str, float]
    rates: tuple[Node, ...]  # one law, or the forward and the backward one
    reversible: bool
    place: str = ""  # only text has one; there, a rate that names no species is a mass-action constant
    varying: tuple[tuple[str, Node], ...] = ()  # species with a signed count that is not constant

    @property
    def label(self) -> str:
        return f"{self.place}: " * bool(self.place) + f"reaction {self.name} ({self})"

    def change(self, variables: Container[str]) -> dict[str, float]:
        names = (name for name in self.reactants | self.products if name in variables)
        net = {name: self.products.get(name, 0.0) - self.reactants.get(name, 0.0) for name in names}
        return {name: count for name, count in net.items() if count}

    def reversed(self) -> Reaction:
        return replace(self, reactants=self.products, products=self.reactants)

    def __str__(self) -> str:
        left, right = (
            " + ".join(name if count == 1 else f"{count:g} {name}" for name, count in side.items()) or "0"
            for side in (self.reactants, self.products)
        )
        return f"{left} {'<->' if self.reversible and self.place else '->'} {right}"


@dataclass
class Scheme:
    """The initial value of a species is the formula `at_start(name)` in the scope, if it has one."""

    species: list[str]
    reactions: list[Reaction]
    scope: Scope
    volumes: dict[str, Node] = field(default_factory=dict)  # what turns a species' value into an amount
    compartments: dict[str, Node] = field(default_factory=dict)  # of the species that are concentrations
    held: list[str] = field(default_factory=list)  # species that no reaction changes
    derived: list[str] = field(default_factory=list)  # species that a rule gives in terms of others
    driven: dict[str, Node] = field(default_factory=dict)  # the rate rules
    time: str = TIME
    unset: list[str] = field(default_factory=list)  # parameters with no value
    frozen: set[str] = field(default_factory=set)  # parameters that a stoichiometry was computed from
    obstacles: dict[str, str] = field(default_factory=dict)  # from a word of IGNORABLE to what the file has
    notes: list[str] = field(default_factory=list)

    def copy(self) -> Scheme:
        """One that can be used up while this one stays as it is."""
        scope = Scope(dict(self.scope.values), dict(self.scope.formulas))
        return replace(self, scope=scope, notes=list(self.notes))


@dataclass(frozen=True)
class Jump:
    reaction: Reaction
    change: dict[str, float]  # in molecules
    rate: Node
    guards: tuple[Node, ...] = ()  # where one of these is negative the rate may be too, and counts as zero
    mass_action: dict[str, float] | None = None  # the orders, if the rate is mass action
    is_reversal: bool = False  # it runs a guarded jump backward, wherever that one's rate is negative

    def reversal(self) -> Jump:
        change = {name: -count for name, count in self.change.items()}
        return Jump(self.reaction, change, negate(self.rate), (negate(self.rate),), is_reversal=True)
