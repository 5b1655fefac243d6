"""libSBML's syntax trees as formulas."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from torchmam._errors import InputError
from torchmam.models._formulas import tree
from torchmam.models._formulas.parse import UNARY
from torchmam.models._formulas.program import MAX_NODES
from torchmam.models._formulas.tree import MINUS, ONE, ZERO, Node, add, build, divide, mul, negate, power
from torchmam.models._network.documents import library
from torchmam.models._network.scheme import UNREADABLE, rate_of

_MAX_RECURSION = 250
_MOST_NESTED = 8  # pieces of a piecewise formula


def _not(truth: Node) -> Node:
    return add(ONE, negate(truth))


def _unequal(a: Node, b: Node) -> Node:
    return add(build("less", a, b), build("less", b, a))


def _chain(relation: Callable[[Node, Node], Node]) -> Callable[..., Node]:
    return lambda *args: mul(*itertools.starmap(relation, itertools.pairwise(args)))


def _fold(op: str) -> Callable[..., Node]:
    def folded(first: Node, *rest: Node) -> Node:
        for arg in rest:
            first = build(op, first, arg)
        return first

    return folded


def _piecewise(*args: Node) -> Node:
    if len(args) > 2 * _MOST_NESTED + 1:  # a table of data, which is halved so that it stays shallow
        cut = len(args) // 4 * 2
        early = add(*(build("abs", condition) for condition in args[1:cut:2]))
        return build("where", early, _piecewise(*args[:cut]), _piecewise(*args[cut:]))
    value = args[-1] if len(args) % 2 else ZERO
    for index in reversed(range(0, len(args) - 1, 2)):
        value = build("where", args[index + 1], args[index], value)
    return value


def _floor(x: Node) -> Node:
    return build("floor", x)


def _quotient(a: Node, b: Node) -> Node:
    """Rounded towards zero, as in MathML."""
    ratio = divide(a, b)
    return build("where", build("less", ratio, ZERO), negate(_floor(negate(ratio))), _floor(ratio))


def _root_of(sign: float, x: Node, offset: float) -> Node:
    return UNARY["sqrt"](add(mul(tree.number(sign), power(x, _TWO)), tree.number(offset)))


def _arcsin(x: Node) -> Node:
    return mul(_TWO, build("atan", divide(x, add(ONE, _root_of(-1, x, 1)))))


def _reciprocal_of(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
    return lambda x: power(function(x), MINUS)


def _of_reciprocal(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
    return lambda x: function(power(x, MINUS))


_TWO = tree.number(2)
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_INVERSES: dict[str, Callable[[Node], Node]] = {
    "sin": _arcsin,
    "cos": lambda x: add(tree.number(math.pi / 2), negate(_arcsin(x))),
    "tan": UNARY["atan"],
    "sinh": lambda x: build("log", add(x, _root_of(1, x, 1))),
    "cosh": lambda x: build("log", add(x, _root_of(1, x, -1))),
    "tanh": lambda x: divide(build("log", divide(add(ONE, x), _not(x))), _TWO),
}
_OPERATIONS: dict[str, Callable[..., Node]] = {
    "PLUS": add,
    "TIMES": mul,
    "MINUS": lambda a, b=None: negate(a) if b is None else add(a, negate(b)),
    "DIVIDE": divide,
    "POWER": power,
    "FUNCTION_POWER": power,
    "FUNCTION_ROOT": lambda a, b=None: UNARY["sqrt"](a) if b is None else power(b, power(a, MINUS)),
    "FUNCTION_LOG": lambda a, b=None: (
        UNARY["log10"](a) if b is None else divide(build("log", b), build("log", a))
    ),
    **{f"FUNCTION_ARC{f.upper()}": inverse for f, inverse in _INVERSES.items()},
    **{f"FUNCTION_ARC{f.upper()}": _of_reciprocal(_INVERSES[g]) for f, g in _RECIPROCALS.items()},
    **{f"FUNCTION_{f.upper()}": _reciprocal_of(UNARY[g]) for f, g in _RECIPROCALS.items()},
    "FUNCTION_FLOOR": _floor,
    "FUNCTION_CEILING": lambda x: negate(_floor(negate(x))),
    "FUNCTION_FACTORIAL": lambda x: build("exp", build("lgamma", add(x, ONE))),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: add(a, negate(mul(b, _quotient(a, b)))),
    **{
        f"FUNCTION_{f.upper()}": UNARY[f]
        for f in ("ln", "exp", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "FUNCTION_MIN": _fold("min"),
    "FUNCTION_MAX": _fold("max"),
    "FUNCTION_PIECEWISE": _piecewise,
    "RELATIONAL_LT": _chain(lambda a, b: build("less", a, b)),
    "RELATIONAL_GT": _chain(lambda a, b: build("less", b, a)),
    "RELATIONAL_LEQ": _chain(lambda a, b: _not(build("less", b, a))),
    "RELATIONAL_GEQ": _chain(lambda a, b: _not(build("less", a, b))),
    "RELATIONAL_EQ": _chain(lambda a, b: _not(_unequal(a, b))),
    "RELATIONAL_NEQ": _unequal,
    "LOGICAL_AND": mul,
    "LOGICAL_OR": lambda *args: _not(mul(*map(_not, args))),
    "LOGICAL_XOR": lambda *args: functools.reduce(_unequal, args, ZERO),
    "LOGICAL_IMPLIES": lambda a, b: _not(mul(a, _not(b))),
    "LOGICAL_NOT": _not,
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "CONSTANT_PI": lambda: tree.number(math.pi),
    "CONSTANT_E": lambda: tree.number(math.e),
    "NAME_AVOGADRO": lambda: tree.number(6.02214179e23),  # the value that SBML fixes
}


class Converter:
    """Expands function definitions. What has no meaning here becomes a name, refused if a law needs it."""

    def __init__(self, model: Any, time: str) -> None:
        self._libsbml = libsbml = library("libsbml")
        self._operations = {getattr(libsbml, f"AST_{key}"): build for key, build in _OPERATIONS.items()}
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._time, self._work = time, 0
        self._logical = {getattr(libsbml, f"AST_{key}") for key in _OPERATIONS if key.startswith("LOGICAL")}
        self.delayed: list[str] = []  # the owners of formulas with a delay, which is read as none

    def __call__(self, math: Any, owner: str, local: Mapping[str, Node] | None = None) -> Node:
        if math is None:
            raise InputError(f"{owner} has no formula")
        try:
            return self._convert(math, local or {}, owner, 0)
        except InputError as error:
            raise InputError(f"{owner}: {error}") from None

    def _convert(self, ast: Any, local: Mapping[str, Node], owner: str, depth: int) -> Node:
        libsbml, kind = self._libsbml, ast.getType()
        self._work += 1
        if self._work > MAX_NODES or depth > _MAX_RECURSION:
            raise InputError(
                f"with functions expanded, the formulas pass the limit of {MAX_NODES} operations or of "
                f"{_MAX_RECURSION} levels; a function may be calling itself"
            )
        if ast.isNumber():
            return tree.number(ast.getValue())
        if kind == libsbml.AST_NAME:
            return local.get(ast.getName()) or tree.name(ast.getName())
        if kind == libsbml.AST_NAME_TIME:
            return tree.name(self._time)
        args = [self._convert(child, local, owner, depth + 1) for child in self._children(ast)]
        if kind == libsbml.AST_FUNCTION_DELAY and args:
            self.delayed.append(owner)
            return args[0]
        # Before Level 3 Version 2, programs wrote rateOf as a function definition with no usable body.
        is_rate = kind == libsbml.AST_FUNCTION_RATE_OF or (
            kind == libsbml.AST_FUNCTION and ast.getName() == "rateOf"
        )
        if is_rate and [arg.op for arg in args] == ["name"]:
            return tree.name(rate_of(args[0].value))
        if kind in self._logical:  # any number but zero is true
            pairs = zip(self._children(ast), args, strict=True)
            args = [arg if child.isBoolean() else _unequal(arg, ZERO) for child, arg in pairs]
        function = self._functions.get(ast.getName()) if kind == libsbml.AST_FUNCTION else None
        try:
            if function is not None and function.getBody() is not None:
                names = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
                if len(names) != len(args):
                    raise TypeError
                return self._convert(
                    function.getBody(), dict(zip(names, args, strict=True)), owner, depth + 1
                )
            if kind in self._operations:
                return self._operations[kind](*args)
        except TypeError:
            raise InputError(
                f"{ast.getName() or ast.getOperatorName()} cannot take {len(args)} arguments"
            ) from None
        return tree.name(f"{UNREADABLE}the function {ast.getName()}")

    def _children(self, ast: Any) -> list[Any]:
        """The arguments. libSBML nests a long sum or product in pairs, which is undone here."""
        flat = ast.getType() in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES)
        waiting, children = [ast], []
        while waiting:
            node = waiting.pop()
            if node is ast or (flat and node.getType() == ast.getType()):
                waiting += [node.getChild(index) for index in reversed(range(node.getNumChildren()))]
            else:
                children.append(node)
        return children
