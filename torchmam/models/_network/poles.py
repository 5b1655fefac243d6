"""Rate laws that are infinite between two states, as `(1 - X)/(K + 1 - X)` is past its total."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torchmam.models._formulas.tree import Node, walk
from torchmam.models._formulas.values import evaluate
from torchmam.models._network.scheme import Jump

_HALVINGS = 45
_BESIDE = np.array([-1e-4, 1e-4, -1e-8, 1e-8])  # of the way
_GROWTH = 100.0  # of a law between those distances; a zero that cancels gives none


def pole_between(
    jumps: Sequence[Jump],
    variables: Sequence[str],
    values: dict[str, float],
    start: np.ndarray,
    end: np.ndarray,
) -> str | None:
    """A law with a divisor whose sign differs at the two states, so that no path avoids its zero."""

    def along(nodes: Sequence[Node], shares: np.ndarray) -> list[np.ndarray]:
        points = start[:, None] + shares * (end - start)[:, None]
        return evaluate(nodes, values | dict(zip(variables, points, strict=True)))

    divisors = [
        node.args[0]
        for node in walk(jump.rate for jump in jumps)
        if node.op == "pow" and node.args[1].op == "number" and node.args[1].value < 0
        if not node.names <= values.keys()
    ]
    for divisor, ends in zip(divisors, along(divisors, np.arange(2.0)), strict=True):
        if not np.sign(ends).prod() < 0:
            continue
        share = np.array([0.5])
        for halving in range(2, _HALVINGS):
            share += np.sign(along([divisor], share)[0]) * np.sign(ends[0]) / 2**halving
        for jump in jumps:
            nodes = walk([jump.rate])
            if divisor in nodes and all(node.op != "where" for node in nodes):
                far, near = abs(along([jump.rate], share + _BESIDE)[0]).reshape(2, 2).min(1)
                if near > _GROWTH * far:
                    return f"the law of {jump.reaction.label} is infinite where {divisor} = 0"
    return None
