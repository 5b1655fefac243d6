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


class Poles:
    """Where a divisor's sign differs at two states, no path between them avoids its zero."""

    def __init__(self, jumps: Sequence[Jump], variables: Sequence[str]) -> None:
        self._variables = variables
        self._users: dict[Node, list[Jump]] = {}
        for jump in jumps:
            nodes = walk([jump.rate])
            for node in nodes if all(node.op != "where" for node in nodes) else ():
                divides = node.op == "pow" and node.args[1].op == "number" and node.args[1].value < 0
                if divides and not node.names.isdisjoint(variables):
                    self._users.setdefault(node.args[0], []).append(jump)

    def between(self, values: dict[str, float], start: np.ndarray, ends: np.ndarray) -> str | None:
        """A law that is infinite on the way from `start (n,)` to one of the `ends (K, n)`."""
        divisors = list(self._users)
        for divisor, found in zip(
            divisors, self._at(divisors, values, np.vstack([start, ends])), strict=True
        ):
            if (beyond := np.sign(found[0]) * found[1:] < 0).any():
                way, share = ends[beyond.argmax()] - start, np.array([[0.5]])
                for halving in range(2, _HALVINGS):
                    (middle,) = self._at([divisor], values, start + share * way)
                    share += np.sign(middle) * np.sign(found[0]) / 2**halving
                for jump in self._users[divisor]:
                    (rates,) = self._at([jump.rate], values, start + (share + _BESIDE[:, None]) * way)
                    far, near = abs(rates).reshape(2, 2).min(1)
                    if near > _GROWTH * far:
                        return f"the law of {jump.reaction.label} is infinite where {divisor} = 0"
        return None

    def _at(self, nodes: Sequence[Node], values: dict[str, float], points: np.ndarray) -> list[np.ndarray]:
        return evaluate(nodes, values | dict(zip(self._variables, points.T, strict=True)))
