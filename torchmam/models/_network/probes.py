"""Questions about rate laws, answered by trying them at concentrations of every size."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchmam.models._formulas.tree import Node
from torchmam.models._formulas.values import evaluate

_COUNT = 512


class Probes:
    """Fixed points over 24 orders of magnitude. In a quarter of them some species are absent."""

    def __init__(self, variables: Sequence[str]) -> None:
        random = np.random.default_rng(0)
        common = random.uniform(-1, 1, _COUNT) ** 3 * 6
        own = random.uniform(-1, 1, (len(variables), _COUNT)) * np.resize([0.5, 2.0, 6.0], _COUNT)
        self._inner = dict(zip(variables, 10 ** (common + own), strict=True))
        present = (random.random(own.shape) < 0.5) | (np.arange(_COUNT) % 4 > 0)
        self._points = dict(zip(variables, 10 ** (common + own) * present, strict=True))

    def values(self, nodes: Sequence[Node], parameters: dict[str, Any]) -> list[np.ndarray]:
        found = evaluate(nodes, ChainMap(self._points, parameters), snap=True)
        return [np.broadcast_to(value, _COUNT) for value in found]

    def vanish(
        self, nodes: Sequence[Node], absent: Collection[str], parameters: dict[str, Any]
    ) -> list[bool]:
        """Whether each formula tends to zero as the `absent` species run out."""
        little, less = (
            evaluate(nodes, ChainMap(dict.fromkeys(absent, level), self._inner, parameters), snap=True)
            for level in (1e-30, 1e-60)
        )
        return [not np.any(abs(b) > 1e-3 * abs(a)) for a, b in zip(little, less, strict=True)]


def generic(parameters: Mapping[str, float]) -> dict[str, float]:
    """The values with none at zero, so that what is read from them still holds when a scan turns one on."""
    return {name: value or 1e-9 for name, value in parameters.items()}
