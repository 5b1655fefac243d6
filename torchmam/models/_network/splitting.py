"""Telling a net rate from a single jump, and splitting it into the forward and backward jumps.

A net rate taken as one jump has the right drift and the wrong noise. Yet not every minus sign is a
reverse rate: `X (X - 1)` counts pairs, and `I (1 - I)` counts the room that is left. Such a law is one
jump. Where it does turn negative, that jump runs backward, so the drift is always the law's own.
"""

from __future__ import annotations

from collections import ChainMap, defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from torchmam._errors import InputError
from torchmam.models._formulas import tree
from torchmam.models._formulas.tree import MINUS, ZERO, Node, factors, terms, walk
from torchmam.models._formulas.values import evaluate
from torchmam.models._network.probes import Probes, at_usual_sizes, generic, on_and_off
from torchmam.models._network.scheme import Jump, Reaction


class DoubtError(Exception):
    """A law does not tell what its jumps are. `two_way` and `one_way` settle it."""


class Splitter:
    """Reads the laws of one network.

    Args:
        laws: every reaction that has a single law, with that law.
        amounts: formulas that stand for the concentration of a species, and so are not negative.
        volumes: the factors that only turn a concentration into an amount.
    """

    def __init__(
        self,
        variables: Sequence[str],
        values: dict[str, float],
        laws: Sequence[tuple[Reaction, Node]],
        amounts: Collection[Node],
        volumes: Collection[Node],
    ) -> None:
        self.variables, self.values = set(variables), generic(values)
        self.mixed = on_and_off(values)
        self.changing: dict[str, list[tuple[dict[str, float], Node]]] = defaultdict(list)
        for reaction, law in laws:
            change = reaction.change(self.variables)
            for name in change:
                self.changing[name].append((change, law))
        self.amounts = {factor for amount in amounts for factor in factors(amount)}
        self.volumes = {factor for volume in volumes for factor in factors(volume)}
        self.probes = Probes(variables)
        nodes = walk(law for _, law in laws)
        self.samples = dict(zip(nodes, self.probes.values(nodes, self.mixed), strict=True))

    def jumps(self, reaction: Reaction, law: Node, *, net: bool, insist: bool) -> list[Jump]:
        """`net` says that the arrow goes both ways, and `insist` that the user says so."""
        change = reaction.change(self.variables)
        if not (self.samples[law] < 0).any() and not (net or insist):
            return [Jump(reaction, change, law)]
        try:
            jumps = self._signed(reaction, change, law, net or insist)
        except DoubtError:
            # A Gompertz law with a capacity of 1e13 turns only at the edge of its model, and is one jump.
            if not insist and (net or (at_usual_sizes(self.samples[law]) < 0).any()):
                raise
            jumps = [Jump(reaction, change, law, (law,))]
        return jumps + [jump.reversal() for jump in jumps if jump.guards]

    def _signed(self, reaction: Reaction, change: dict[str, float], law: Node, two_way: bool) -> list[Jump]:
        guards = self._guards(reaction, law, two_way)
        inside = np.all([np.isfinite(self.samples[law]), *(self.samples[guard] >= 0 for guard in guards)], 0)
        if not (self.samples[law][inside] < 0).any() and (self.samples[law][inside] > 0).any():
            if two_way and not guards:
                raise InputError(f"{reaction.label} is to go both ways, but {law} has no backward part")
            if two_way:
                raise DoubtError(f"{reaction.label} is to go both ways, but {law} has no backward part")
            return [Jump(reaction, change, law, guards)]
        reverse = {name: -count for name, count in change.items()}
        if not two_way:
            self._check_signs(reaction, law, inside)
        parts = self._split(law, inside, {})
        if parts is None:  # a factor that turns only at an extreme size reverses both parts there
            usual = np.zeros_like(inside)
            at_usual_sizes(usual)[:] = True
            parts = self._split(law, inside & usual, {})
            guards += parts or ()
        refusal = f"{reaction.label} cannot be split into two jumps"
        if parts is None:
            raise DoubtError(
                f"{refusal}: its law {law} changes sign, but is no forward rate minus a backward one"
            )
        jumps = []
        for moves, rate, side in zip((change, reverse), parts, ("forward", "backward"), strict=True):
            can_reverse = guards and (self.probes.values([rate], self.mixed)[0] < 0).any()
            jump = Jump(reaction, moves, rate, guards if can_reverse else ())
            if name := self.overdrawn(jump):
                raise DoubtError(
                    f"{refusal}: the {side} part of its law, {rate}, goes on when no {name} is left"
                )
            jumps += [] if rate is ZERO else [jump]
        return jumps

    def overdrawn(self, jump: Jump) -> str | None:
        """A species that the jump uses up even when there is none."""
        used = (name for name, count in jump.change.items() if count < 0)
        return next(
            (name for name in used if not self.probes.vanish([jump.rate], [name], self.values)[0]), None
        )

    def _check_signs(self, reaction: Reaction, law: Node, inside: np.ndarray) -> None:
        """A law that only a negative parameter makes negative is likelier a mistake than a net rate."""
        negative = {name: -self.values[name] for name in sorted(law.names) if self.values.get(name, 0) < 0}
        if negative and not (self.probes.values([law], ChainMap(negative, self.values))[0][inside] < 0).any():
            culprits = ", ".join(f"{name} = {self.values[name]:g}" for name in negative)
            raise DoubtError(f"{reaction.label} has a negative rate, with {culprits}")

    def _split(self, node: Node, inside: np.ndarray, done: dict) -> tuple[Node, Node] | None:
        """Two formulas, never negative, whose difference is `node`."""
        if node not in done:
            done[node] = self._split_anew(node, inside, done)
        return done[node]

    def _split_anew(self, node: Node, inside: np.ndarray, done: dict) -> tuple[Node, Node] | None:
        if sign := self._sign(node, inside):
            return (node, ZERO) if sign > 0 else (ZERO, tree.negate(node))
        if node.op == "mul":
            mixed = [factor for factor in node.args if not self._sign(factor, inside)]
            parts = self._split(mixed[0], inside, done) if len(mixed) == 1 else None
            if parts is None:
                return None
            rest = [factor for factor in node.args if factor is not mixed[0]]
            if np.prod([self._sign(factor, inside) for factor in rest]) < 0:
                rest, parts = [MINUS, *rest], (parts[1], parts[0])
            return tree.mul(*rest, parts[0]), tree.mul(*rest, parts[1])
        if node.op not in ("add", "where"):
            return None
        head = node.args[:1] if node.op == "where" else ()
        pairs = [self._split(arg, inside, done) for arg in node.args[len(head) :]]
        if None in pairs or (head and not self.variables.isdisjoint(head[0].names)):
            return None
        forward, backward = (
            tree.build(node.op, *head, *side) for side in zip(*filter(None, pairs), strict=True)
        )
        return forward, backward

    def _sign(self, node: Node, inside: np.ndarray) -> int:
        values = self.samples[node][inside]
        return 1 if not (values < 0).any() else -1 if not (values > 0).any() else 0

    def _guards(self, reaction: Reaction, law: Node, two_way: bool) -> tuple[Node, ...]:
        """The factors that are negative only where the process never goes."""
        guards: dict[Node, None] = {}
        for product in (node for node in walk([law]) if node.op == "mul" or node is law):
            bases = [_base(factor) for factor in factors(product)]
            for factor in bases:
                if factor.op != "add" or not (self.samples[factor] < 0).any():
                    continue
                others = [base for base in bases if base is not factor and base not in self.volumes]
                if factor in self.amounts or self._counts(factor, others):
                    guards[factor] = None
                elif others and self._is_room(reaction, factor):
                    top = product is law and factor in factors(law)
                    if not top or (not two_way and self._stays_within(reaction, factor, others)):
                        guards[factor] = None
        return tuple(guards)

    def _counts(self, factor: Node, others: Sequence[Node]) -> bool:
        """Whether this is the `X - 1` or `X - 1/V` of a falling factorial, or that product multiplied out."""
        read = factor.names & self.variables
        if len(read) != 1:
            return False
        (name,) = read
        if factor.names == read and not evaluate([factor], {name: np.arange(2.0)})[0].any():
            return bool(evaluate([factor], {name: 100.0})[0] > 0)
        offsets = [term for term in terms(factor) if name not in term.names]
        slopes = self._slopes(factor)
        if tree.name(name) not in others or len(offsets) != 1 or not slopes or slopes[name] < 0:
            return False
        count, *scale = factors(offsets[0])
        whole = count.op == "number" and count.value.is_integer()
        return whole and all(part.op == "pow" and part.args[1] is MINUS for part in scale)

    def _is_room(self, reaction: Reaction, factor: Node) -> bool:
        """Whether this reads like `1 - X/K` or `total - X - Y`, and not like `k1 - k2 X` or `source - X`."""
        slopes = self._slopes(factor)
        held = (reaction.reactants | reaction.products).keys() - self.variables
        if not slopes or max(slopes.values()) > 0 or not held.isdisjoint(factor.names):
            return False
        varying = [term for term in terms(factor) if not self.variables.isdisjoint(term.names)]
        bare = all(term.names <= self.variables for term in varying)
        return bare or any(term.op == "number" for term in terms(factor))

    def _stays_within(self, reaction: Reaction, room: Node, others: Sequence[Node]) -> bool:
        """Whether `room` is a capacity, by the file's own word and by whether other reactions overrun it."""
        overrun = self._overrun(room)
        if overrun and reaction.reversible:
            return False
        alone = all(self.variables.isdisjoint(other.names) for other in others)
        if overrun or (reaction.reversible and alone):
            raise DoubtError(
                f"{reaction.label} can be read in two ways, which differ in their noise: {room} may be "
                "forward minus backward, or the room that is left"
            )
        return True

    def _overrun(self, room: Node) -> bool:
        """Whether some reaction uses up more of `room` when there is none left."""
        slopes, full = self._slopes(room), self.samples[room] < 0
        return any(
            sum(slopes.get(name, 0.0) * count for name, count in change.items()) < 0
            and room not in factors(law)
            and (self.samples[law][full] > 0).any()
            for used in slopes
            for change, law in self.changing[used]
        )

    def _slopes(self, node: Node) -> dict[str, float]:
        """The coefficient of each species, or nothing if the formula is not linear in them."""
        names = sorted(node.names & self.variables)
        if not names:
            return {}
        points = np.hstack([np.eye(len(names), len(names) + 1), np.linspace([2.3], [7.7], len(names))])
        *units, origin, other = evaluate(
            [node], ChainMap(dict(zip(names, points, strict=True)), self.values)
        )[0]
        with np.errstate(all="ignore"):
            slopes = np.array(units) - origin
            linear = abs(origin + slopes @ points[:, -1] - other) <= 1e-12 * (abs(origin) + abs(other))
        return dict(zip(names, slopes.tolist(), strict=True)) if linear else {}


def _base(factor: Node) -> Node:
    """What a factor is a power of, unless it divides."""
    divides = factor.op == "pow" and factor.args[1].op == "number" and factor.args[1].value < 0
    return factor.args[0] if factor.op == "pow" and not divides else factor
