"""Formulas as graphs. Equal formulas are one object, so that what they share is computed once."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from torchmam._errors import InputError

MAX_DEPTH = 100
MAX_TERMS = 5000
MAX_FACTORS = 200
_SHOWN = 400  # characters

_KNOWN: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()


class Node:
    """`op` is "number", "name", "add", "mul", "pow", "where", or a function in `values.FUNCTIONS`.

    A difference is a sum with a factor of -1, a quotient is a power of -1, and truth is 1 or 0.
    """

    op: str
    args: tuple[Node, ...]
    value: Any  # of a number or a name
    names: frozenset[str]
    depth: int

    def __new__(cls, op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
        node = _KNOWN.get((op, args, value))
        if node is None:
            node = super().__new__(cls)
            node.op, node.args, node.value = op, args, value
            node.names = frozenset([value] if op == "name" else ()).union(*(arg.names for arg in args))
            node.depth = 1 + max((arg.depth for arg in args), default=0)
            if node.depth > MAX_DEPTH:
                raise InputError(f"a formula is nested more than {MAX_DEPTH} deep, which is the limit")
            _KNOWN[op, args, value] = node
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self.op, self.args, self.value)

    def __str__(self) -> str:
        texts: dict[Node, str] = {}
        for node in walk([self]):
            text = _text(node, texts)
            texts[node] = text if len(text) <= _SHOWN else text[:_SHOWN] + "..."
        return texts[self]


def number(value: float) -> Node:
    return Node("number", value=float(value) + 0.0)


def name(text: str) -> Node:
    return Node("name", value=str(text))


ZERO, ONE, MINUS = number(0), number(1), number(-1)


def add(*nodes: Node) -> Node:
    parts = [part for node in nodes for part in terms(node)]
    if len(parts) > MAX_TERMS:
        raise InputError(f"a sum has more than {MAX_TERMS} terms, which is the limit")
    total = sum(part.value for part in parts if part.op == "number")
    if sum(part.op == "number" for part in parts) > 1 or total == 0:
        parts = [part for part in parts if part.op != "number"] + ([number(total)] if total else [])
    return Node("add", tuple(parts)) if len(parts) > 1 else (parts or [ZERO])[0]


def mul(*nodes: Node) -> Node:
    parts = [part for node in nodes for part in factors(node)]
    product = math.prod(part.value for part in parts if part.op == "number")
    parts = ([] if product == 1 else [number(product)]) + [part for part in parts if part.op != "number"]
    if len(parts) > MAX_FACTORS:
        raise InputError(f"a product has more than {MAX_FACTORS} factors, which is the limit")
    if product == 0:
        return ZERO
    return Node("mul", tuple(parts)) if len(parts) > 1 else (parts or [ONE])[0]


def power(base: Node, exponent: Node) -> Node:
    if exponent is ONE or exponent is ZERO:
        return base if exponent is ONE else ONE
    if base.op == exponent.op == "number":
        try:
            return number(math.pow(base.value, exponent.value))
        except (ValueError, OverflowError):
            pass  # reported as not finite, with the name of what holds it
    if exponent is MINUS and base.op == "mul":
        return mul(*(power(factor, MINUS) for factor in base.args))
    if exponent is MINUS and base.op == "pow" and base.args[1].op == "number":
        return power(base.args[0], number(-base.args[1].value))
    return Node("pow", (base, exponent))


def negate(node: Node) -> Node:
    return mul(MINUS, node)


def divide(top: Node, bottom: Node) -> Node:
    return mul(top, power(bottom, MINUS))


def build(op: str, *args: Node) -> Node:
    """Any operation, simplified where that is exact."""
    if op in ("add", "mul"):
        return add(*args) if op == "add" else mul(*args)
    return power(*args) if op == "pow" else Node(op, args)


def terms(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "add" else (node,)


def factors(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "mul" else (node,)


def walk(roots: Iterable[Node]) -> list[Node]:
    """Every node once, each after its arguments."""
    seen: dict[Node, None] = {}
    waiting = [(root, False) for root in roots][::-1]
    while waiting:
        node, ready = waiting.pop()
        if ready:
            seen[node] = None
        elif node not in seen:
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(seen)


def substitute(root: Node, meanings: Mapping[str, Node]) -> Node:
    """The formula with names replaced, all at once."""
    if not any(used in meanings for used in root.names):
        return root
    new: dict[Node, Node] = {}
    for node in walk([root]):
        if node.args:
            new[node] = build(node.op, *(new[arg] for arg in node.args))
        else:
            new[node] = meanings.get(node.value, node)
    return new[root]


def _text(node: Node, texts: Mapping[Node, str]) -> str:
    def inner(part: Node, loose: tuple[str, ...]) -> str:
        return f"({texts[part]})" if part.op in loose else texts[part]

    def is_divisor(part: Node) -> bool:
        return part.op == "pow" and part.args[1].op == "number" and part.args[1].value < 0

    def divisor(part: Node) -> str:
        base, exponent = part.args
        return (
            "/" + inner(base, ("add", "mul", "pow")) + ("" if exponent is MINUS else f"^{-exponent.value:g}")
        )

    if not node.args:
        return node.value if node.op == "name" else f"{node.value:.10g}"
    if node.op == "add":
        return " + ".join(texts[arg] for arg in node.args).replace("+ -", "- ")
    if node.op == "mul" or is_divisor(node):
        parts = [part for part in factors(node) if part is not MINUS]
        top = "*".join(inner(part, ("add",)) for part in parts if not is_divisor(part)) or "1"
        return "-" * (MINUS in factors(node)) + top + "".join(map(divisor, filter(is_divisor, parts)))
    if node.op == "pow":
        return "^".join(inner(arg, ("add", "mul", "pow")) for arg in node.args)
    return f"{node.op}({', '.join(texts[arg] for arg in node.args)})"
