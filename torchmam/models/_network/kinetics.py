"""A network as plain arrays, for compiled stochastic simulation."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchmam._errors import InputError
from torchmam.models._formulas.rewriting import with_safe_branches
from torchmam.models._formulas.tree import MINUS, ONE, ZERO, Node, substitute, walk
from torchmam.models._formulas.values import evaluate
from torchmam.models._network.scheme import Jump
from torchmam.models._network.structure import change_matrix

OPERATIONS = (
    "add", "sub", "mul", "div", "pow", "exp", "log", "sin", "cos", "tanh", "abs", "min", "max", "less", "atan"
)  # fmt: skip


@dataclass(frozen=True)
class Kinetics:
    """The jumps of one cell, for `n` species whose counts are `Omega * volumes * x`.

    The registers are `x`, then `constants`, then one for each row `(operation, a, b)` of `code`. Jump `j`
    has the propensity `Omega * max(0, registers[outputs[j]])`, times `x_i^orders[j, i]` for each species
    with the power taken as a falling factorial of the count.
    """

    change: np.ndarray  # (J, n) int64, in molecules
    volumes: np.ndarray  # (n,)
    orders: np.ndarray  # (J, n) int64
    constants: np.ndarray  # (C,)
    code: np.ndarray  # (I, 3) int64
    outputs: np.ndarray  # (J,) int64
    hopping: np.ndarray  # (n,), the rate at which a molecule moves to each neighbour


def straight_line(
    formulas: Sequence[Node], variables: Sequence[str], values: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `constants`, `code` and `outputs` that compute the formulas."""
    formulas = with_safe_branches(formulas)
    nodes, varying = walk([*formulas, ZERO, ONE]), set(variables)
    still = [node for node in nodes if varying.isdisjoint(node.names)]
    registers = {Node("name", value=name): index for index, name in enumerate(variables)}
    registers |= {node: len(variables) + index for index, node in enumerate(still)}
    first, code = len(registers), []

    def emit(op: str, a: int, b: int = 0) -> int:
        code.append((OPERATIONS.index(op), a, b))
        return first + len(code) - 1

    for node in (node for node in nodes if node not in registers):
        args = [registers[arg] for arg in node.args]
        if node.op in ("add", "mul"):
            registers[node] = functools.reduce(functools.partial(emit, node.op), args)
        elif node.op == "pow" and node.args[1] is MINUS:
            registers[node] = emit("div", registers[ONE], args[0])
        elif node.op == "where":
            chosen = emit("less", registers[ZERO], emit("abs", args[0]))
            other = emit("sub", registers[ONE], chosen)
            registers[node] = emit("add", emit("mul", chosen, args[1]), emit("mul", other, args[2]))
        else:
            registers[node] = emit(node.op, *args)
    return (
        np.array(evaluate(still, values), dtype=np.float64),
        np.array(code, dtype=np.int64).reshape(-1, 3),
        np.array([registers[formula] for formula in formulas], dtype=np.int64),
    )


def counted_orders(jump: Jump, variables: Sequence[str]) -> dict[str, float]:
    """The powers in a law of mass action that stand for falling factorials of a count."""
    orders = (jump.mass_action or {}).items()
    return {name: order for name, order in orders if name in variables and order.is_integer()}


def kinetics(
    jumps: Sequence[Jump],
    variables: Sequence[str],
    values: Mapping[str, float],
    volumes: np.ndarray,
    hopping: np.ndarray,
) -> Kinetics:
    formulas, orders = [], []
    for jump in jumps:
        if not all(count.is_integer() for count in jump.change.values()):
            raise InputError(
                f"{jump.reaction.label} moves a fraction of a molecule, so it cannot be simulated"
            )
        counted = counted_orders(jump, variables)
        formulas.append(substitute(jump.rate, dict.fromkeys(counted, ONE)))
        orders.append(counted)
    change, order = (change_matrix(rows, variables) for rows in ([jump.change for jump in jumps], orders))
    constants, code, outputs = straight_line(formulas, variables, values)
    return Kinetics(
        change.astype(np.int64), volumes, order.astype(np.int64), constants, code, outputs, hopping
    )
