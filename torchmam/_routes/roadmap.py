"""Routes ranked on the graph of attractors and saddles.

The vertices are the ends, the fixed points, and points along the descents. A descent is free, and a climb
costs what it takes to retrace one. Straight edges between near vertices let a route cut a corner. Where the
graph spans at most three dimensions, a lattice fills the space, since a climb need not retrace any descent.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix  # it picks the 32-bit indices that older csgraph needs
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree
from torch import Tensor

from torchmam._dynamics.chart import Chart, chart_for
from torchmam._dynamics.derivatives import momentum_curvature
from torchmam._dynamics.graph import Crossing
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.search import NEIGHBOURHOOD, linked
from torchmam._problem.problem import Guess
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.momentum import secant_noise

_FLAT = 1e-4  # a direction in which the graph extends by this share of its length does not count
_MOST_DIMENSIONS = 24  # in which costs are estimated
_LATTICE = (900, 6400)  # vertices, for the fewest and the most fixed points
_REACH = {2: 3.2, 3: 2.3}  # the longest edge in each dimension, in cells: it resolves 9 and 13 degrees
_SKELETON = (64, 8.0)  # without a lattice: cells along the graph, and the longest edge in cells
_MARGIN = {True: 1.4, False: 2.5}  # how far above the best an estimate may be, with a lattice and without
_CHUNK = 4096  # points at once: H may solve an eigenproblem at each
_FREE = 1e-3  # of a route's action
_RIDGE = 1.005  # how much dearer the ground between two routes must be for them to differ


class Ranking(NamedTuple):
    paths: list[FirstPath]  # best first
    flat: bool  # the graph spans at most three dimensions
    cut_short: bool  # a route that may be the best was left out


def ranked_routes(survey: Survey, owner: int, most: int) -> Ranking:
    """The `most` cheapest distinct routes of one problem."""
    roadmap = _Roadmap(survey, owner)
    routes = roadmap.routes(most + 1)
    close = len(routes) > most and (routes[-1].estimate or 0) < 1.02 * (routes[0].estimate or 0)
    return Ranking(routes[:most], roadmap.filled, close)


class _Roadmap:
    """Vertices in coordinates `u (V, d)` of their own span, in which the noise is about white."""

    def __init__(self, survey: Survey, owner: int) -> None:
        self.survey, self.owner, graph = survey, owner, survey.graphs[owner]
        self.ends, self.system = survey.ends[owner], survey.system.select([owner])
        self.chart = chart_for(self.system, self.ends[None]) if self.system.dense else Chart(self.system)
        scales, (start, end) = survey.scales.select([owner]), survey.points[owner]
        away = scales.distances(graph.states(graph.points)[None], scales.marks)[0].amin(-1).tolist()
        near = [point for point, distance in zip(graph.points, away, strict=True) if distance < NEIGHBOURHOOD]
        if start and end in (joined := linked(graph, start)):
            near = [point for point in near if point in joined]
        ways = [
            (top, way.target, way.path[:-1])
            for top in near
            for way in top.descents or ()
            if way.target and way.target in near
        ]
        self.points = [p for p in dict.fromkeys([start, end, *(p for way in ways for p in way[:2])]) if p]
        self.kinds = kinds = survey.kinds[owner]
        loops = [
            (side, cycle.outline.roll(-int(cycle.gaps(self.ends[side, None], scales).argmin()), 0)[1:])
            for side, cycle in enumerate((kinds.origin, kinds.goal))
            if cycle and not cycle.shift.any()
        ]
        # A descent that ends on a cycle or in an event's set is free up to there.
        onward = [(top, way.path) for top in near if kinds.free and (way := survey.way_on(owner, top))]
        self.points += [top for top, _ in onward if top not in self.points]
        self.index = {point: 2 + place for place, point in enumerate(self.points)}
        chains = [(self.index[top], self.index[foot], trail) for top, foot, trail in ways]
        chains += [(self.index[top], 1, trail) for top, trail in onward if kinds.free_end]
        chains += [(side, side, loop) for side, loop in loops]
        states = torch.cat([self.ends, graph.states(self.points), *(trail for *_, trail in chains)])
        if self.chart.logs is not None:  # a descent may end where a species is gone
            states = states.maximum(1e-6 * self.ends.amin(0))
        self.span = self._span(self.chart.coordinates(states[None]), scales)
        u = self.span.coordinates(self.chart.coordinates(states[None]))[0].cpu().numpy()
        self.filled = u.shape[1] in _REACH and not survey.extended[owner]
        self.cell: float = np.ptp(u, axis=0).max() / _SKELETON[0]
        lattice, self.cell = _lattice(u, len(self.points)) if self.filled else (u[:0], self.cell)
        self.reach = self.cell * (_REACH[u.shape[1]] if self.filled else _SKELETON[1])
        kept, first = list(range(2 + len(self.points))), 2 + len(self.points)
        downhill: list[tuple[int, int]] = []
        for top, foot, trail in chains:
            inner = first + _thinned(u[first : first + len(trail)], 0.7 * self.cell)
            chain = [top, *range(len(kept), len(kept) + len(inner)), foot]
            kept, first = kept + inner.tolist(), first + len(trail)
            downhill += itertools.pairwise(chain)
        self.states, self.u = states[kept], np.concatenate([u[kept], lattice])
        self.tree = KDTree(self.u)
        self._shortest_paths(np.array(downhill, dtype=int).reshape(-1, 2))

    def routes(self, count: int) -> list[FirstPath]:
        """A stretch that the best paths from the start and to the end share marks a locally best route."""
        through, vertices = self.rise + self.fall, np.arange(len(self.u))
        if not np.isfinite(through[0]):
            return []
        shared = (self.before >= 0) & (self.after[self.before] == vertices)
        shared &= through <= _MARGIN[self.filled] * through[0]
        links = csr_matrix(
            (np.ones(shared.sum()), (vertices[shared], self.before[shared])), (len(vertices),) * 2
        )
        labels = connected_components(links, directed=False)[1]
        stretches = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 2)]
        chosen = [self._through(0)]
        for stretch in sorted(stretches, key=lambda stretch: through[stretch[0]]):
            if len(chosen) < count and self._differs(stretch, np.concatenate(chosen), through):
                chosen.append(self._through(stretch[0]))
        return [self._first_path(route, through[route].max()) for route in chosen]

    def _span(self, z: Tensor, scales: Scales) -> Chart:
        """Of the states `z (1, V, m)`, the first of which is the start."""
        offsets, units = z[0] - z[0, 0], (z[0] - z[0, 0]).abs().max().expand(z.shape[-1])
        if z.shape[-1] == scales.span.shape[-1]:
            units = scales.span[0, 0]
        if self.system.dense and not self.system.on_grid:
            some = z[:, :: max(1, z.shape[1] // 8)]
            noise = momentum_curvature(self.chart, some, 0 * some)[0].nan_to_num(0.0, 0.0, 0.0).mean(0)
            root = (
                units.unsqueeze(-1)
                * torch.linalg.cholesky_ex(_definite(noise / units / units.unsqueeze(-1)))[0]
            )
            white = torch.linalg.solve_triangular(root.mT, offsets, upper=True, left=False)
        else:
            root, white = None, offsets / units
        _, sizes, axes = torch.linalg.svd(white.nan_to_num(0.0, 0.0, 0.0), full_matrices=z.shape[-1] <= 3)
        axes = axes if z.shape[-1] <= 3 else axes[sizes > _FLAT * sizes[0]][:_MOST_DIMENSIONS]
        basis = axes * units if root is None else axes @ root.mT
        dual = (
            axes / units
            if root is None
            else torch.linalg.solve_triangular(root, axes, upper=False, left=False)
        )
        return Chart(self.chart, z[:, 0] - z[:, 0] @ dual.mT @ basis, basis, dual)

    def _shortest_paths(self, downhill: np.ndarray) -> None:
        ends = [(side, self.index[p]) for side, p in enumerate(self.survey.points[self.owner]) if p]
        pairs = np.concatenate([downhill, np.array(ends, dtype=int).reshape(-1, 2)])
        if self.filled or sum(point.stable for point in self.points) > 2 or len(ends) < 2:
            size, near = len(self.u), self.tree.query_pairs(self.reach, output_type="ndarray")
            pairs = np.concatenate([pairs, near[~np.isin(near @ [size, 1], np.sort(pairs) @ [size, 1])]])
        pairs = pairs if len(pairs) else np.array([[0, 1]])
        onward, back = self._costs(self.ends.new_tensor(pairs, dtype=torch.long))
        onward[: len(downhill)] = 0
        costs = np.concatenate([onward, back])
        usable = np.isfinite(costs)
        costs = np.maximum(costs[usable], 0) + 1e-9 * np.median(np.append(costs[usable], 0)).clip(0) + 1e-300
        edges = csr_matrix((costs, np.concatenate([pairs, pairs[:, ::-1]])[usable].T), (len(self.u),) * 2)
        self.rise, self.before = dijkstra(edges, indices=0, return_predecessors=True)
        self.fall, self.after = dijkstra(edges.T, indices=1, return_predecessors=True)
        self.before, self.after = np.maximum(self.before, -1), np.maximum(self.after, -1)

    def _costs(self, pairs: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's action both ways, by Simpson's rule, for the diffusion that is most like the system."""
        u, (a, b) = self.ends.new_tensor(self.u), pairs.mT
        noise = torch.cat([secant_noise(self.span, some[None])[0] for some in u.split(_CHUNK)])
        step = u[b] - u[a]
        points = torch.cat([u, u[a] + 0.5 * step])
        drift = torch.cat([self.span.drift(some[None])[0] for some in points.split(_CHUNK)])
        if self.system.positive:
            outside = (self.chart.state(self.span.state(u[None]))[0] < -1e-9 * self.ends.max()).any(-1)
            drift[: len(u)][outside] = torch.nan
        uniform, definite = torch.allclose(noise, noise[0]), _definite(noise)
        self.degenerate = not torch.equal(definite, noise)
        factor, failures = torch.linalg.cholesky_ex(definite[:1] if uniform else definite)
        factor = factor.masked_fill((failures > 0)[:, None, None], torch.nan)  # H has no meaning there
        root = torch.linalg.inv_ex(factor)[0]
        metric = root.mT @ root
        metric = metric[0] if uniform else torch.lerp(metric[a], metric[b], 0.5)
        vectors = torch.stack([step, drift[a], drift[len(u) :], drift[b]], 1)
        lowered, weights = vectors @ metric, u.new_tensor([1, 4, 1]) / 6
        norms = (lowered * vectors).sum(-1).clamp_min(0).sqrt()
        size, along = (
            norms[:, 0] * (norms[:, 1:] @ weights),
            (lowered[:, :1] * vectors[:, 1:]).sum(-1) @ weights,
        )
        return (size - along).cpu().numpy(), (size + along).cpu().numpy()

    def _through(self, vertex: int) -> np.ndarray:
        """The best route through a vertex."""
        back, on = [vertex], [vertex]
        while back[-1] != 0:
            back.append(self.before[back[-1]])
        while on[-1] != 1:
            on.append(self.after[on[-1]])
        return np.array(back[::-1] + on[1:])

    def _differs(self, stretch: np.ndarray, taken: np.ndarray, through: np.ndarray) -> bool:
        """Whether a stretch crosses a saddle of its own, or dearer ground parts it from every route taken."""
        gaps, nearest = KDTree(self.u[taken]).query(self.u[stretch])
        saddles = [self.index[point] for point in self.points if point.unstable]
        if (np.isin(stretch, saddles) & (gaps > self.cell)).any():
            return True
        far = gaps.argmax()
        if gaps[far] < self.reach or not self.filled:
            return False
        line = np.linspace(self.u[stretch[far]], self.u[taken[nearest[far]]], 16)
        return through[self.tree.query(line)[1]].max() > _RIDGE * through[stretch[0]]

    def _first_path(self, route: np.ndarray, estimate: float) -> FirstPath:
        """The polygon, through the first saddle on it from which the flow reaches the end, if any."""
        if self.kinds.on_origin:  # its way round the cycle is left to the linear theory
            route = route[max(0, int((self.rise[route] < _FREE * estimate).sum()) - 3) :]
        gaps, places = KDTree(self.u[route]).query(
            self.u[2 : 2 + len(self.points)].reshape(-1, self.u.shape[1])
        )
        passed = [
            (gap, place, p)
            for gap, place, p in zip(gaps, places, self.points, strict=True)
            if gap < self.reach
        ]
        crossing, top = None, None
        for _, place, point in sorted(passed, key=lambda item: (item[0] > self.cell, item[1])):
            if (
                (way := self.survey.way_on(self.owner, point))
                and self.fall[route[place]] < 0.02 * estimate
                and place
            ):
                crossing, top, route = Crossing(point, way), int(place), route[:place]
                break
        path = self.chart.state(self.span.state(self.ends.new_tensor(self.u[route])[None]))[0]
        known = np.flatnonzero(route < len(self.states))
        path[known.tolist()] = self.states[route[known].tolist()]
        if crossing:
            path = torch.cat([path, crossing.saddle.state[None], crossing.descent.path])
        stops = sum(1 < place < len(route) - 2 for _, place, _ in passed)
        covers = self.survey.variables == 2 and not (self.degenerate or self.system.positive)
        return FirstPath(self.owner, Guess(path), crossing, top, float(estimate), int(stops), covers)


def _lattice(u: np.ndarray, marks: int) -> tuple[np.ndarray, float]:
    """Points around `u (V, d)` and their spacing, which is finer where there are many fixed points."""
    margin = (0.35 if marks <= 3 else 0.2) * np.ptp(u, axis=0).max()
    low, high = u.min(0) - margin, u.max(0) + margin
    count = np.interp(marks, (3, 9), _LATTICE) * (u.shape[1] - 1)
    cell = (np.prod(high - low) / count) ** (1 / u.shape[1])
    axes = [np.arange(a, b + cell / 2, cell) for a, b in zip(low, high, strict=True)]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, u.shape[1]), cell


def _thinned(trail: np.ndarray, spacing: float) -> np.ndarray:
    """The indices of points about `spacing` apart, or more."""
    length = np.linalg.norm(np.diff(trail, axis=0, prepend=trail[:1]), axis=1).cumsum()
    return np.unique(length // spacing, return_index=True)[1]


def _definite(noise: Tensor) -> Tensor:
    """Where the noise is degenerate, some is added, so that every edge has a cost to be ranked by."""
    variance = noise.diagonal(dim1=-2, dim2=-1)
    singular = torch.linalg.cholesky_ex(noise - torch.diag_embed(1e-11 * variance))[1] > 0
    added = (0.03 * variance.amax(-1) + 1e-150) * singular
    return noise + torch.diag_embed(added.unsqueeze(-1).expand_as(variance))
