"""Matrices whose entries are formulas of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmam.models._base import Parameters
from torchmam.models._formulas.tree import Node, walk
from torchmam.models._formulas.values import evaluate, evaluate_tensors

_KEPT = 16  # sets of parameter values


class Table(NamedTuple):
    """A matrix whose entries are formulas of the parameters. Those not listed are zero."""

    shape: tuple[int, int]
    entries: Mapping[tuple[int, int], Node]


def column(nodes: Sequence[Node]) -> Table:
    return Table((len(nodes), 1), {(row, 0): node for row, node in enumerate(nodes)})


class Tables:
    """The values of some tables. Only entries that depend on a tensor are computed anew at each call."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables
        self._nodes = walk(node for table in tables for node in table.entries.values())
        self._names = [node.value for node in self._nodes if node.op == "name"]
        self._kept: dict[tuple[Any, ...], Any] = {}

    def __call__(self, p: Parameters, like: Tensor) -> list[Tensor]:
        floats = [None if isinstance(value := p[name], Tensor) else value for name in self._names]
        key = (like.device, like.dtype, *floats)
        if key not in self._kept:
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            with torch.inference_mode(False):
                self._kept[key] = self._prepare(dict(zip(self._names, floats, strict=True)), like)
        matrices, known, live, places = self._kept[key]
        if not live:
            return matrices
        found = known | {node: p[node.value].to(like).reshape(()) for node in live if node.op == "name"}
        evaluate_tensors([node for node in live if node.args], found, like)
        matrices = list(matrices)
        for index, (spots, nodes) in places.items():
            values = torch.stack([found[node] for node in nodes])
            matrices[index] = matrices[index].flatten().index_add(0, spots, values).view_as(matrices[index])
        return matrices

    def _prepare(self, floats: dict[str, float | None], like: Tensor) -> tuple[Any, ...]:
        tensors = {name for name, value in floats.items() if value is None}
        still = [node for node in self._nodes if node.names.isdisjoint(tensors)]
        known = dict(zip(still, map(float, evaluate(still, floats)), strict=True))
        matrices, places = [], {}
        for index, (shape, entries) in enumerate(self._tables):
            matrix = np.zeros(shape)
            for spot, node in entries.items():
                matrix[spot] = known.get(node, 0.0)
            matrices.append(torch.from_numpy(matrix).to(like.device, like.dtype))
            live = {i * shape[1] + j: node for (i, j), node in entries.items() if node not in known}
            if live:
                places[index] = (torch.tensor(list(live), device=like.device), list(live.values()))
        return matrices, known, [node for node in self._nodes if node not in known], places
