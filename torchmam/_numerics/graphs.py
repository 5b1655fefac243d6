"""Shortest paths in a small directed graph, by SciPy's Dijkstra."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra


class ShortestPaths:
    """Between all pairs. `costs (N, N)` go from row to column: infinite for no edge, and 0 if negative.

    Attributes:
        distances: `(N, N)`, infinite where no path leads.
    """

    def __init__(self, costs: np.ndarray) -> None:
        edges = np.nonzero(np.isfinite(costs))  # a dense matrix would lose those that cost nothing
        graph = csr_matrix((costs[edges].clip(0), edges), costs.shape)
        self.distances, self._before = dijkstra(graph, return_predecessors=True)

    def edges(self, source: int, target: int) -> list[tuple[int, int]]:
        """In the order in which they are travelled. There are none if no path leads there."""
        edges = []
        while (before := int(self._before[source, target])) >= 0:
            edges.append((before, target))
            target = before
        return edges[::-1]
