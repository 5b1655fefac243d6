"""Questions about rate laws, answered by trying them at concentrations of every size."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np

from torchmam.models._formulas.tree import Node
from torchmam.models._formulas.values import evaluate

_USUAL = 512  # points over 24 orders of magnitude
_EXTREME = 128  # points over 160, since units may put a threshold anywhere
_COUNT = _USUAL + _EXTREME
_TURNED_ON = 1e-9  # stands in for a parameter that is zero


class Probes:
    """Fixed points at concentrations of every size. In a quarter of them some species are absent."""

    def __init__(self, variables: Sequence[str]) -> None:
        random = np.random.default_rng(0)
        common = random.uniform(-1, 1, _USUAL) ** 3 * 6
        own = random.uniform(-1, 1, (len(variables), _USUAL)) * np.resize([0.5, 2.0, 6.0], _USUAL)
        present = (random.random(own.shape) < 0.5) | (np.arange(_USUAL) % 4 > 0)
        far = random.uniform(-1, 1, (len(variables), _EXTREME)) * np.resize([0.5, 20.0], _EXTREME)
        usual, extreme = 10 ** (common + own), 10 ** (np.linspace(-60, 60, _EXTREME) + far)
        self._inner = dict(zip(variables, usual, strict=True))
        self._points = dict(zip(variables, np.hstack([usual * present, extreme]), strict=True))

    def values(self, nodes: Sequence[Node], parameters: MutableMapping[str, Any]) -> list[np.ndarray]:
        found = evaluate(nodes, ChainMap(self._points, parameters), snap=True)
        return [np.broadcast_to(value, _COUNT) for value in found]

    def stop_only_together(self, nodes: Sequence[Node], parameters: dict[str, Any]) -> bool:
        """Whether some formula is zero without several species, like `A + B`, but not for lack of any one."""
        for node, values in zip(nodes, self.values(nodes, parameters), strict=True):
            read = [name for name in node.names if name in self._points]
            if len(read) > 1 and (values[:_USUAL] == 0).any():
                lacking = np.array([self._points[name][:_USUAL] == 0 for name in read])
                zero = values[:_USUAL] == 0
                decisive = (~lacking | zero).all(1)
                if (zero & lacking.any(0) & ~lacking[decisive].any(0)).any():
                    return True
        return False

    def vanish(
        self, nodes: Sequence[Node], absent: Collection[str], parameters: dict[str, Any]
    ) -> list[bool]:
        """Whether each formula tends to zero as the `absent` species run out, however slowly."""
        little, less, none = (
            evaluate(nodes, ChainMap(dict.fromkeys(absent, level), self._inner, parameters), snap=True)
            for level in (1e-30, 1e-60, 0.0)
        )
        triples = zip(little, less, none, strict=True)
        return [not np.any((abs(b) > 1e-3 * abs(a)) & (c != 0)) for a, b, c in triples]


def at_usual_sizes(values: np.ndarray) -> np.ndarray:
    """The part of `Probes.values` that is for concentrations within 12 orders of magnitude of 1."""
    return values[:_USUAL]


def on_and_off(parameters: Mapping[str, float]) -> dict[str, Any]:
    """For `Probes.values`: each zero is turned on at some points, and stays, as a switch may, at others."""
    random = np.random.default_rng(0)
    some = np.resize([0.0, 0.5, 1.0, 0.0, 0.5], _COUNT)  # the share that is turned on at each point
    return {name: value or _TURNED_ON * (random.random(_COUNT) < some) for name, value in parameters.items()}


def generic(parameters: Mapping[str, float]) -> dict[str, float]:
    """The values with none at zero, so that what is read from them still holds when a scan turns one on."""
    return {name: value or _TURNED_ON for name, value in parameters.items()}
