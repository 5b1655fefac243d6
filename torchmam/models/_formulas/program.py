"""Many formulas evaluated together, in a number of tensor operations that grows only with their depth.

Autograd costs about as much for a small tensor as for a large one. So sums are folded into matrices, and
all products, or all calls of one function, whose arguments are ready are done as one operation.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._base import Constant, Parameters
from torchmam.models._formulas import tree
from torchmam.models._formulas.rewriting import with_safe_branches
from torchmam.models._formulas.tables import Table, Tables, column
from torchmam.models._formulas.tree import ONE, Node, factors, walk
from torchmam.models._formulas.values import FUNCTIONS

MAX_NODES = 100_000
TRACE = 1e-30  # stands in for a value of zero in roots and quotients
_DENSE = 100_000  # entries of a matrix; past this, gathering the few that are not zero is quicker
_REPEATED = 4  # whole powers up to this are products

Form = dict[Node, Node]  # a sum: from each quantity, or ONE, to its coefficient


class _Step(NamedTuple):
    op: str
    width: int  # the quantities that it makes
    above: int  # for products, how many of the arguments multiply; the others divide


class Program:
    """`formulas` as a function of `variables`: `(n, N) -> (len(formulas), N)`, one column per point.

    A matrix product spreads one infinity to every formula, though `1 / (1 + exp(800))` is simply 0. So sums
    are gathered term by term if anything can overflow, or if `sparse` asks for it.
    """

    def __init__(self, formulas: Sequence[Node], variables: Sequence[str], *, sparse: bool = False) -> None:
        formulas = with_safe_branches(formulas)
        if len(walk(formulas)) > MAX_NODES:
            raise InputError(f"the formulas have more than {MAX_NODES} operations, which is the limit")
        self._variables = frozenset(variables)
        self._forms: dict[Node, Form] = {}
        self._recipes: dict[Node, tuple[list[Form], list[Form]]] = {}
        self._levels = {ONE: 0} | {tree.name(variable): 0 for variable in variables}
        outputs = [self._form(formula) for formula in formulas]
        # Whether something may be singular where a variable is zero: a root, a logarithm, or 1 / x.
        self.delicate = any(
            (node.op in ("pow", "log") and not _whole_power(node) and ONE not in above[0])
            or any(ONE not in form for form in below)
            for node, (above, below) in self._recipes.items()
        )
        self._sparse = sparse or any(_can_overflow(node, below) for node, (_, below) in self._recipes.items())
        self._places: list[tuple[Constant, Constant] | None] = []  # of the terms of each sparse sum
        self._rows = {tree.name(variable): row for row, variable in enumerate(variables)}
        self._layers: list[list[_Step]] = []
        tables: list[Table] = []
        for groups in self._schedule():
            steps = [self._step(op, nodes, tables) for op, nodes in groups.items()]
            self._layers.append(steps)
            for node in (node for nodes in groups.values() for node in nodes):
                self._rows[node] = len(self._rows)
        self._tables = Tables([*tables, *self._affine(outputs)])

    def __call__(self, x: Tensor, p: Parameters) -> Tensor:
        tables, places = iter(self._tables(p, x)), iter(self._places)
        for layer in self._layers:
            made = [x]
            for op, count, above in layer:
                args = _sums(tables, next(places), x)
                parts = args.split(count) if len(args) > count else (args,)
                if op == "mul":
                    value = functools.reduce(torch.mul, parts[:above]) if above else parts[0].reciprocal()
                    made.append(functools.reduce(torch.div, parts[max(above, 1) :], value))
                elif op == "raise":
                    made.append(args.pow(next(tables)))
                else:
                    made.append(FUNCTIONS[op][1](*parts))
            x = torch.cat(made)
        return _sums(tables, next(places), x)

    def corrected(self, near: Tensor, x: Tensor, p: Parameters) -> Tensor:
        """The values at `x` wherever they exist, with the derivatives of `near`, the values next to `x`."""
        exact = self(x.detach(), p).detach()
        exact = torch.where(exact.isfinite(), exact, near.detach())
        return torch.where(near.isfinite(), near - near.detach() + exact, exact)

    def _is_constant(self, node: Node) -> bool:
        return self._variables.isdisjoint(node.names)

    def _form(self, node: Node) -> Form:
        if node not in self._forms:
            self._forms[node] = self._new_form(node)
        return self._forms[node]

    def _new_form(self, node: Node) -> Form:
        if self._is_constant(node):
            return {ONE: node}
        if node.op == "name":
            return {node: ONE}
        if node.op == "add":
            gathered = defaultdict(list)
            for term in node.args:
                for quantity, coefficient in self._form(term).items():
                    gathered[quantity].append(coefficient)
            return {quantity: tree.add(*parts) for quantity, parts in gathered.items()}
        constants = [factor for factor in factors(node) if self._is_constant(factor)]
        if constants:
            rest = tree.mul(*(factor for factor in node.args if not self._is_constant(factor)))
            return {quantity: tree.mul(*constants, old) for quantity, old in self._form(rest).items()}
        above: list[Form] = []
        below: list[Form] = []
        if node.op == "mul" or _whole_power(node):
            for factor in factors(node):
                times = _whole_power(factor)
                form = self._form(factor.args[0] if times else factor)
                (below if times < 0 else above).extend([form] * max(1, abs(times)))
        else:
            above = [self._form(arg) for arg in node.args]
        self._recipes[node] = above, below
        self._levels[node] = 1 + max(self._levels[quantity] for form in above + below for quantity in form)
        return {node: ONE}

    def _schedule(self) -> list[dict[str, list[Node]]]:
        """Each quantity as late as it can be made, which gathers the last products into one step."""
        depth = max(self._levels.values())
        latest = dict.fromkeys(self._recipes, depth)
        layers: list[dict[str, list[Node]]] = [{} for _ in range(depth)]
        for node, (above, below) in reversed(self._recipes.items()):
            for quantity in (quantity for form in above + below for quantity in form if quantity in latest):
                latest[quantity] = min(latest[quantity], latest[node] - 1)
            op = "mul" if _whole_power(node) else node.op
            op = "raise" if op == "pow" and self._is_constant(node.args[1]) else op
            layers[latest[node] - 1].setdefault(op, []).append(node)
        return layers

    def _step(self, op: str, nodes: list[Node], tables: list[Table]) -> _Step:
        recipes = [self._recipes[node] for node in nodes]
        if op == "raise":
            tables += [*self._affine([above[0] for above, _ in recipes]), column([n.args[1] for n in nodes])]
            return _Step(op, len(nodes), 1)
        widths = [max(len(recipe[side]) for recipe in recipes) for side in (0, 1)]
        tables += self._affine(
            [
                recipe[side][slot] if slot < len(recipe[side]) else {ONE: ONE}
                for side in (0, 1)
                for slot in range(widths[side])
                for recipe in recipes
            ]
        )
        return _Step(op, len(nodes), widths[0])

    def _affine(self, forms: list[Form]) -> list[Table]:
        """The constant terms, and the coefficients of the quantities made so far."""
        entries = {
            (row, self._rows[quantity]): coefficient
            for row, form in enumerate(forms)
            for quantity, coefficient in form.items()
            if quantity is not ONE
        }
        constants = column([form.get(ONE, tree.ZERO) for form in forms])
        if not self._sparse and len(forms) * len(self._rows) <= _DENSE:
            self._places.append(None)
            return [constants, Table((len(forms), len(self._rows)), entries)]
        rows, columns = torch.tensor(list(entries), dtype=torch.int64, device="cpu").reshape(-1, 2).T
        self._places.append((Constant(rows.contiguous()), Constant(columns.contiguous())))
        return [constants, column(list(entries.values()))]


def _sums(tables: Iterator[Tensor], places: tuple[Constant, Constant] | None, x: Tensor) -> Tensor:
    constants, coefficients = next(tables), next(tables)
    if places is None:
        return torch.addmm(constants, coefficients, x)
    rows, columns = (place.like(x) for place in places)
    return constants.expand(-1, x.shape[1]).index_add(0, rows, coefficients * x.index_select(0, columns))


def _can_overflow(node: Node, divisors: list[Form]) -> bool:
    """An exponential, or a division by what may be zero, as in `1 / (1 + (K / x)^n)`."""
    if node.op == "pow" and not _whole_power(node):
        sign = factors(node.args[1])[0]
        return sign.op == "number" and sign.value < 0
    return node.op == "exp" or any(ONE not in form for form in divisors)


def _whole_power(node: Node) -> int:
    """The exponent if the node is a small whole power, and otherwise 0."""
    if node.op != "pow" or node.args[1].op != "number":
        return 0
    exponent = node.args[1].value
    return int(exponent) if exponent.is_integer() and abs(exponent) <= _REPEATED else 0
