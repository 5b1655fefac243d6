"""The value of a formula, in NumPy for questions about it and in torch for tensor parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam.models._formulas.tree import Node, walk

Function = Callable[..., Any]

# A quotient is a product with a reciprocal here, so 49 / 49 can fall a rounding error short of 1.
_ROUNDING = 2.0**-50


def _log_gamma(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)


FUNCTIONS: dict[str, tuple[Function, Function]] = {
    "pow": (np.power, torch.pow),
    "exp": (np.exp, torch.exp),
    "log": (np.log, torch.log),
    "sin": (np.sin, torch.sin),
    "cos": (np.cos, torch.cos),
    "tanh": (np.tanh, torch.tanh),
    "atan": (np.arctan, torch.atan),
    "abs": (np.abs, torch.abs),
    "floor": (lambda x: np.floor(x + _ROUNDING * abs(x)), lambda x: (x + _ROUNDING * x.abs()).floor()),
    "lgamma": (_log_gamma, torch.lgamma),
    "min": (np.minimum, torch.minimum),
    "max": (np.maximum, torch.maximum),
    "less": (lambda a, b: 1.0 * np.less(a, b), lambda a, b: (a < b).to(a.dtype)),
    "where": (lambda c, a, b: np.where(c != 0, a, b), lambda c, a, b: torch.where(c != 0, a, b)),
}


def evaluate(roots: Sequence[Node], values: Mapping[str, Any], *, snap: bool = False) -> list[Any]:
    """In NumPy, with NaN and infinity for errors. With `snap`, a sum that cancels to rounding error is 0."""
    found: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            args = [found[arg] for arg in node.args]
            if not args:
                found[node] = np.float64(values[node.value] if node.op == "name" else node.value)
            elif node.op == "add":
                total = sum(args)
                found[node] = (
                    np.where(abs(total) < 1e-13 * sum(map(abs, args)), 0.0, total) if snap else total
                )
            elif node.op == "mul":
                found[node] = functools.reduce(np.multiply, args)
            else:
                found[node] = FUNCTIONS[node.op][0](*args)
    return [found[root] for root in roots]


def are_zero(roots: Sequence[Node], parameters: Mapping[str, float]) -> list[bool]:
    """Whether these parameters switch each formula off, whatever its other names stand for."""
    nodes = walk(roots)
    constant = [node for node in nodes if all(name in parameters for name in node.names)]
    known = dict(zip(constant, evaluate(constant, parameters), strict=True))
    zero: dict[Node, bool] = {}
    for node in nodes:
        if node in known:
            zero[node] = bool(known[node] == 0)
        elif node.op in ("add", "mul"):
            zero[node] = (all if node.op == "add" else any)(zero[arg] for arg in node.args)
        elif node.op == "pow":
            zero[node] = zero[node.args[0]] and bool(known.get(node.args[1], 0) > 0)
        elif node.op == "where":
            condition, *branches = node.args
            taken = [branches[int(zero[condition])]] if condition in known else branches
            zero[node] = all(zero[branch] for branch in taken)
        else:
            zero[node] = False
    return [zero[root] for root in roots]


def evaluate_tensors(order: Sequence[Node], found: dict[Node, Any], like: Tensor) -> None:
    """Add the nodes of `order` to `found`, which holds a float or a tensor for all else that they need."""
    for node in order:
        args = [found[arg] for arg in node.args]
        if node.op in ("add", "mul"):
            args.sort(key=lambda arg: isinstance(arg, Tensor))  # floats first, as they cost nothing
            found[node] = functools.reduce(
                (lambda a, b: a + b) if node.op == "add" else (lambda a, b: a * b), args
            )
        else:
            args = [arg if isinstance(arg, Tensor) else like.new_full((), arg) for arg in args]
            found[node] = FUNCTIONS[node.op][1](*args)


def as_floats(parameters: Mapping[str, Any]) -> dict[str, float]:
    return {name: v.detach().item() if isinstance(v, Tensor) else v for name, v in parameters.items()}
