"""Droplets of one phase inside another, of every size, for edge tracking to find the critical one.

A system with no declared grid gets its geometry from which variables are strongly coupled.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from torchmam._dynamics.curves import fractions
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.system import System
from torchmam.models._grid import Grid

SIZES = 10  # droplets in each string
_FEWEST = 13  # variables that make an extended system; fewer are searched as a whole
_STRONG = 0.1  # of a variable's strongest coupling
_WEAK_SPOTS = 4  # places tried in a medium that is not homogeneous
_WALL = (0.7, 2.0)  # its width in cells. One that is too sharp relaxes at once, and one too wide does not


def droplet_strings(system: System, start: Tensor, end: Tensor) -> Tensor | None:
    """`(S, SIZES + 2, n)`: for each shape, states from `start (n,)` to `end` in which the droplet grows.

    The first is flat. A system that is not extended has none.
    """
    line = torch.lerp(start, end, fractions(SIZES + 2, start).unsqueeze(-1))
    if len(start) < _FEWEST:
        return None
    if system.on_grid and system.grid is not None:
        distances = _on_grid(system.grid, _barriers(system, line))
    elif system.dense and (hops := _hops(system, line)) is not None:
        distances = _on_graph(hops, _barriers(system, line))
    else:
        return None
    strings = [line]
    for distance in map(start.new_tensor, distances):
        reach = distance.max().item()
        # Sizes crowd at both ends: the nucleus is a small droplet of whichever phase is the stable one.
        radius = reach * torch.sigmoid(np.log(2 * reach + 2) * (2 * fractions(SIZES, start) - 1)).unsqueeze(
            -1
        )
        width = (0.25 * radius.minimum(reach - radius)).clamp(*_WALL)
        inside = torch.sigmoid((radius - distance) / width).repeat(1, len(start) // len(distance))
        string = torch.cat([start[None], torch.lerp(start, end, inside), end[None]])
        laws = system.laws
        if (
            laws is None
            or ((string - start) @ laws.mT).abs().max() <= 1e-9 * (line.abs() @ laws.abs().mT).max()
        ):
            strings.append(string)
    return torch.stack(strings)


def _barriers(system: System, line: Tensor) -> np.ndarray:
    """How hard the drift resists each variable's move along the line, in units of its own move."""
    chord = line[-1] - line[0]
    against = (-system.drift(line[None])[0] / chord).clamp_min(0).sum(0)
    return torch.where(chord.abs() > 1e-6 * chord.abs().max(), against, torch.nan).cpu().numpy()


def _on_grid(grid: Grid, barriers: np.ndarray) -> list[np.ndarray]:
    """Each cell's distance from the middle, from a line through it, from corners, and from weak spots."""
    index = np.indices(grid.shape).reshape(len(grid.shape), -1).T
    shape, cell = np.array(grid.shape), np.array(grid.spacing) / min(grid.spacing)

    def distance(centre: np.ndarray, axes: np.ndarray | int = 1) -> np.ndarray:
        offset = abs(index - centre)
        offset = np.minimum(offset, shape - offset) if grid.boundary == "periodic" else offset
        return np.linalg.norm(offset * cell * axes, axis=-1)

    costs = np.nansum(barriers.reshape(grid.components, -1), 0)
    spots = [distance(index[spot]) for spot in _weak_spots(costs, lambda spot: distance(index[spot]))]
    centres = [shape // 2]
    if grid.boundary == "neumann":  # without weak spots, corners are mirror images
        corners = itertools.product(*((0, count - 1) for count in grid.shape))
        centres = [np.array(corner) for corner in corners][: None if spots else 1]
    longest = np.arange(len(shape)) == np.argmax(grid.lengths)
    stripes = [distance(centres[0], longest)] if len(shape) > 1 else []
    return [*map(distance, centres), *stripes, *spots]


def _hops(system: System, line: Tensor) -> np.ndarray | None:
    """The number of strong couplings between each two variables, unless most are coupled directly."""
    coupling = linearise(system, line[None, :: len(line) // 3])[1][0].nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    coupling = (coupling * coupling.mT).sqrt().maximum(1e-3 * coupling).fill_diagonal_(0)
    strong = (coupling > _STRONG * coupling.amax(-1, keepdim=True)).cpu().numpy()
    if not 0 < strong.mean() < 0.4:
        return None
    hops = shortest_path(strong, directed=False, unweighted=True)
    return np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1)


def _on_graph(hops: np.ndarray, barriers: np.ndarray) -> list[np.ndarray]:
    """Each variable's distance from the middle, from both ends of a diameter, and from weak spots."""
    eccentricity = hops.max(1)
    outer = int(eccentricity.argmax())
    centres = [int(eccentricity.argmin()), *_weak_spots(barriers, hops.__getitem__)]
    if eccentricity.max() > eccentricity.min():
        centres += [outer, int(hops[outer].argmax())]
    return [hops[centre] for centre in dict.fromkeys(centres)]


def _weak_spots(costs: np.ndarray, distance: Callable[[int], np.ndarray]) -> list[int]:
    """The places where the barrier is lowest, well apart; none if it is the same everywhere."""
    costs = np.nan_to_num(costs, nan=np.inf)
    spots: list[int] = []
    highest = costs[np.isfinite(costs)].max(initial=0)
    while len(spots) < _WEAK_SPOTS and costs.min() < (1 - 1e-6) * highest:
        spots.append(int(costs.argmin()))
        away = distance(spots[-1])
        costs = np.where(away <= max(1, away.max() / (2 * _WEAK_SPOTS)), np.inf, costs)
    return spots
