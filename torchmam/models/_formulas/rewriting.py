"""Formulas made from other formulas: rates of change, and branches that are safe to differentiate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from torchmam._errors import InputError
from torchmam.models._formulas.tree import (
    MINUS,
    ONE,
    ZERO,
    Node,
    add,
    build,
    mul,
    negate,
    number,
    power,
    walk,
)

_SLOPES: dict[str, Callable[[Node], Node]] = {
    "exp": lambda x: build("exp", x),
    "log": lambda x: power(x, MINUS),
    "sin": lambda x: build("cos", x),
    "cos": lambda x: negate(build("sin", x)),
    "tanh": lambda x: add(ONE, negate(power(build("tanh", x), number(2)))),
    "atan": lambda x: power(add(ONE, power(x, number(2))), MINUS),
    "abs": lambda x: build("where", build("less", x, ZERO), MINUS, ONE),
}


def rate_of_change(root: Node, rates: Mapping[str, Node]) -> Node:
    """The time derivative by the chain rule, given that of each name that changes."""
    found: dict[Node, Node] = {}
    for node in walk([root]):
        inner = [found[arg] for arg in node.args]
        if all(rate is ZERO for rate in inner):
            found[node] = rates.get(node.value, ZERO) if node.op == "name" else ZERO
        else:
            found[node] = _chain_rule(node, inner)
    return found[root]


def _chain_rule(node: Node, inner: list[Node]) -> Node:
    op, args = node.op, node.args
    if op == "add":
        return add(*inner)
    if op == "mul":
        return add(*(mul(*args[:i], rate, *args[i + 1 :]) for i, rate in enumerate(inner)))
    if op == "pow":
        base, exponent = args
        by_base = mul(exponent, power(base, add(exponent, MINUS)), inner[0])
        return add(by_base, mul(node, build("log", base), inner[1]))
    if op in _SLOPES:
        return mul(_SLOPES[op](args[0]), inner[0])
    if op in ("min", "max"):
        return build("where", build("less", *args), *(inner if op == "min" else inner[::-1]))
    if op == "where":
        return build("where", args[0], *inner[1:])
    if op in ("less", "floor"):
        return ZERO  # between their steps
    raise InputError(f"the rate of change of {node} is not supported")


def with_safe_branches(roots: Sequence[Node]) -> list[Node]:
    """The same formulas, in which a branch that is not taken has no root, logarithm or pole at fault.

    `where` discards a NaN in such a branch, but autograd multiplies it by zero and so spreads it.
    """
    done: dict[tuple[Node, Node], Node] = {}

    def visit(node: Node, taken: Node) -> Node:
        if (node, taken) not in done:
            done[node, taken] = rebuild(node, taken) if node.args else node
        return done[node, taken]

    def rebuild(node: Node, taken: Node) -> Node:
        if node.op == "where":
            condition, *branches = node.args
            sides = (build("where", condition, *pair) for pair in ((taken, ZERO), (ZERO, taken)))
            return Node("where", (visit(condition, taken), *map(visit, branches, sides)))
        args = [visit(arg, taken) for arg in node.args]
        if taken is not ONE and can_be_singular(node):
            args[0] = build("where", taken, args[0], ONE)
        return Node(node.op, tuple(args))

    if not any(node.op == "where" for node in walk(roots)):
        return list(roots)
    return [visit(root, ONE) for root in roots]


def can_be_singular(node: Node) -> bool:
    """Whether this is a logarithm, a quotient or a root of something that is not a plain number."""
    if node.op not in ("log", "pow") or not node.args[0].names:
        return False
    exponent = node.args[-1]
    return node.op == "log" or exponent.op != "number" or exponent.value < 0 or exponent.value % 1 != 0
