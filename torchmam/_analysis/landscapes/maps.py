"""A map in two or three variables: the wells of all attractors, joined by Freidlin and Wentzell's weights."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmam._analysis import jumps
from torchmam._analysis.landscapes.interpolation import linear_on_grid
from torchmam._analysis.landscapes.map_result import QuasipotentialMap
from torchmam._analysis.landscapes.mesh import bounds, widened, within
from torchmam._analysis.landscapes.skeleton import Skeleton
from torchmam._analysis.landscapes.space import Axes, PhaseSpace, even_axes, nodes, window_of
from torchmam._analysis.landscapes.wells import Well
from torchmam._analysis.states import States
from torchmam._deadline import OUT_OF_TIME, OutOfTime, overtime
from torchmam._numerics.graphs import ShortestPaths

# By the number of variables.
_POINTS = (0, 0, 129, 49)
_STANDARD = ((0, 0.0), (0, 0.0), (128, 1e-3), (64, 1e-2))  # cells of a grid, and the tolerance there
_FEWEST = (0, 0, 32, 16)  # cells; a grid with fewer is a table of points, and gets the standard
_MOST_CELLS = (0, 0, 700, 104)  # of a mesh that is refined beyond the grid
_FINER = (0, 0, 1.25, 0.9)  # the mesh than the grid; it reaches further, and is graded
_SPARED = (0, 0, 0.3, 0.0)  # a coarse grid keeps this power of the cells that it lacks, where they are cheap
_MOST_WORK = (0, 0, 4e8, 1e8)  # updates of nodes for one such mesh, which take about twenty seconds
_BASIN_CELLS = (0, 0, 400, 80)

_WORK_IF_ASKED = 10  # times that work, for a tolerance that the user has set
_CHEAP = 0.1  # of that work
_RIDGES = 0.003  # of the points
_DESCENT = 0.05  # of a barrier: the error of the way down, within which a saddle is taken to set it
_WIDE_RANGE = 100.0  # concentrations that differ by more get an uneven default grid
_SAMPLES = 6  # of Gauss's rule from momentum 0 to the gradient


class _Joined(NamedTuple):
    barriers: np.ndarray  # (K, K), from row to column, by way of any others
    doubts: np.ndarray  # (K,): the largest relative error of a barrier out of each
    levels: np.ndarray  # (K,)
    value: np.ndarray
    error: np.ndarray
    owner: np.ndarray  # the well that is lowest at each point


def landscape_map(
    space: PhaseSpace,
    states: States,
    grid: Axes | None,
    start: Any,
    points: int | None,
    tolerance: float | None,
) -> QuasipotentialMap:
    began, size = time.perf_counter(), space.size
    skeleton = Skeleton(space, states, None if grid is None else window_of(space, grid), "a map", start)
    cells = (points or _POINTS[size]) - 1 if grid is None else math.prod(map(len, grid)) ** (1 / size) - 1
    standard, promised = _STANDARD[size]
    cells = standard if cells < _FEWEST[size] - 0.5 else cells
    sought = tolerance or promised * (standard / cells) ** (2 if cells > standard else 3)
    promised = tolerance or max(sought, promised)
    wells = [Well(skeleton, index) for index in range(len(skeleton.attractors))]
    if grid is None:
        climbs = widened(space, bounds(*(well.climbs for well in wells)), 0.1)
        if (climbs != climbs.clip(*skeleton.window)).any():
            skeleton.window = bounds(skeleton.window, climbs)
            wells = [Well(skeleton, index) for index in range(len(wells))]
        grid = _default_grid(skeleton, points or _POINTS[size])
    least = round(_FINER[size] * cells * max(standard / cells, 1) ** _SPARED[size])
    for well in wells:
        well.begin(least)
    drift = np.where(space.holds(nodes(grid))[..., None], space.drift(nodes(grid)), np.nan)
    inside = np.asarray(np.isfinite(drift).all(-1))

    def is_affordable(well: Well) -> bool:
        work = _MOST_WORK[size] * (1 if tolerance is None else _WORK_IF_ASKED)
        return 2 * well.cells <= _MOST_CELLS[size] and 2**size * well.work <= work

    def allowed(well: Well) -> float:
        """Points that may miss the tolerance. On a ridge a finer mesh gains little, so it must be cheap."""
        return 0 if well.work < _CHEAP * _MOST_WORK[size] else _RIDGES * inside.sum()

    def too_rough(joined: _Joined) -> list[Well]:
        height = joined.value[np.isfinite(joined.value)].max(initial=0.0)
        return [
            well
            for index, well in enumerate(wells)
            if joined.doubts[index] > promised
            or ((joined.error > sought * height) & (joined.owner == index)).sum() > allowed(well)
        ]

    cut_off, rough = [], [well for well in wells if well.cells < least]
    try:
        while True:
            for well in rough:
                well.refine()
            if not (rough := [well for well in wells if well.cells < least]):
                joined = _join(skeleton, wells, grid, inside)
                if not (rough := list(filter(is_affordable, too_rough(joined)))):
                    break
    except OutOfTime:
        cut_off = [OUT_OF_TIME]
    with overtime():
        joined = _join(skeleton, wells, grid, inside) if cut_off else joined
        failures = cut_off + _failures(skeleton, wells, joined, grid, promised)
        found = _as_map(skeleton, wells, joined, grid, drift, failures)
    return dataclasses.replace(found, seconds=time.perf_counter() - began)


def _as_map(
    skeleton: Skeleton, wells: list[Well], joined: _Joined, grid: Axes, drift: np.ndarray, failures: list[str]
) -> QuasipotentialMap:
    space, inside = skeleton.space, np.isfinite(drift).all(-1)
    lowest = 0.0 if skeleton.start is not None else float(joined.value.min())
    momentum = np.full(drift.shape, np.nan)
    for index, well in enumerate(wells):
        mine = (joined.owner == index) & inside
        momentum[mine] = linear_on_grid(well.solution.axes, well.solution.momentum, grid)[mine]
    circulation = _circulation(space, nodes(grid), momentum)
    tensor, names = space.tensor, list(skeleton.states)
    saddles = skeleton.saddles[within(skeleton.hull, skeleton.saddles)]
    return QuasipotentialMap(
        axes=tuple(map(tensor, grid)),
        variables=space.names,
        value=tensor(joined.value - lowest),
        error=tensor(joined.error),
        momentum=tensor(momentum / space.model._weight),
        gradient_part=tensor(drift - circulation),
        circulating_part=tensor(circulation),
        basin=tensor(np.where(inside, _basins(skeleton, wells, grid), -1)),
        attractors=skeleton.states,
        levels=tensor(joined.levels - lowest),
        barriers=tensor(joined.barriers),
        saddles=space.states(saddles),
        start=None if skeleton.start is None else names[skeleton.start],
        error_estimate=float(joined.error.max()),
        converged=not failures,
        warnings=(*failures, *_notes(skeleton)),
        _wells=tuple(_stored(well) for well in wells),
        _frame={
            "kept": torch.tensor(space.kept),
            **{k: torch.from_numpy(v) for k, v in wells[0].entropy._asdict().items()},
        },
    )


def _default_grid(skeleton: Skeleton, points: int) -> Axes:
    axes = list(even_axes(skeleton.window, points))
    for index, stretch in enumerate(skeleton.grading(skeleton.window).stretches):
        if stretch.largest > _WIDE_RANGE * stretch.smallest:
            axes[index] = stretch.spread(axes[index][0], axes[index][-1], points)
    return tuple(axes)


def _join(skeleton: Skeleton, wells: list[Well], grid: Axes, inside: np.ndarray) -> _Joined:
    own, own_errors = np.stack([_barriers(skeleton, well) for well in wells], 1)
    paths, errors = ShortestPaths(own), np.zeros_like(own)
    for pair in np.ndindex(own.shape):
        errors[pair] = sum(own_errors[edge] for edge in paths.edges(*pair))
    barriers = paths.distances
    levels = _levels(barriers, skeleton.start)
    shifts = np.zeros_like(levels)
    for row in range(len(wells)):
        moved = barriers.copy()
        moved[row] += errors[row]
        shifts += np.nan_to_num(abs(_levels(moved, skeleton.start) - levels))
    value, error, owner = np.full(inside.shape, np.inf), np.zeros(inside.shape), np.full(inside.shape, -1)
    for index, well in enumerate(wells):
        height, doubt = well.on(grid)
        lower = inside & (levels[index] + height < value)
        value[lower], owner[lower] = levels[index] + height[lower].clip(0), index
        error[lower] = shifts[index] + doubt[lower]
    doubts = np.nan_to_num(np.where(own <= barriers, errors / barriers, 0.0)).max(1)
    return _Joined(barriers, doubts, levels, value, error, owner)


def _barriers(skeleton: Skeleton, well: Well) -> np.ndarray:
    """`(2, K)`: to each attractor, and errors. A mesh errs on the free way down, so saddles come first."""
    tops, top_errors = well.at(skeleton.saddles)
    held = within(skeleton.hull, skeleton.saddles)
    rows = []
    for attractor, gates in zip(skeleton.attractors, skeleton.gates.T, strict=True):
        values, errors = well.at(attractor.points[:: 1 + len(attractor.points) // 200])
        values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
        foot, error = values.min(), np.nan_to_num(errors[values.argmin()])
        passes = np.flatnonzero(gates & held & (tops <= (1 + _DESCENT) * foot + error + top_errors))
        if len(passes):
            foot, error = tops[passes].min(), top_errors[passes[tops[passes].argmin()]]
        rows.append((max(foot, 0.0), error))
    return np.array(rows).T


def _levels(barriers: np.ndarray, start: int | None) -> np.ndarray:
    return 0.0 - jumps.log_weights(-barriers, np.maximum) if start is None else barriers[start]


def _failures(
    skeleton: Skeleton, wells: list[Well], joined: _Joined, grid: Axes, tolerance: float
) -> list[str]:
    failures, height = list(skeleton.warnings), joined.value[np.isfinite(joined.value)].max(initial=0.0)
    if joined.error.max() > tolerance * height:
        worst = np.unravel_index(joined.error.argmax(), joined.error.shape)
        place = ", ".join(f"{axis[index]:.4g}" for axis, index in zip(grid, worst, strict=True))
        share = (joined.error > tolerance * height).sum() / np.isfinite(joined.value).sum()
        failures.append(
            f"the error is above {tolerance:.1g} of the range at {100 * share:.2g}% of the points, and "
            f"reaches {joined.error.max() / height:.1e} of it at ({place}); "
            "a finer or a smaller grid lowers it"
        )
    for name, well, doubt in zip(skeleton.states, wells, joined.doubts, strict=True):
        if doubt > tolerance:
            failures.append(
                f"a barrier out of {name} is uncertain by {doubt:.1e} of itself; a finer or a smaller grid "
                "lowers that, and minimize_action gives it to more digits"
            )
        if not well.enclosed:
            failures.append(
                f"best paths from {name} stray far beyond the grid, so some values may be too high"
            )
    return failures


def _notes(skeleton: Skeleton) -> list[str]:
    names = ", ".join(skeleton.absorbing)
    return [f"a species has died out in {names}, so this is the landscape until that happens"] * bool(names)


def _circulation(space: PhaseSpace, points: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    """The mean of `dH/dp` from 0 to the gradient, whose product with the gradient is H, and so zero."""
    inside, mean = np.isfinite(momentum).all(-1), np.full(points.shape, np.nan)
    x, p = points[inside], momentum[inside]
    shares, weights = np.polynomial.legendre.leggauss(
        1 if space.is_diffusion(x[:: 1 + len(x) // 97]) else _SAMPLES
    )
    mean[inside] = sum(
        w / 2 * space.velocity(x, (1 + s) / 2 * p)[1] for s, w in zip(shares, weights, strict=True)
    )
    return mean


def _basins(skeleton: Skeleton, wells: list[Well], grid: Axes) -> np.ndarray:
    """The flow is followed from the lowest nodes first, so that each curve soon meets a known cell."""
    rough, size = wells[0].rough, len(grid)
    cells = min(max(2 * max(map(len, grid)), _BASIN_CELLS[size] // 2), _BASIN_CELLS[size])
    axes = skeleton.grading(np.array([[axis[0], axis[-1]] for axis in rough.axes]).T).axes(cells)
    heights = np.min([linear_on_grid(rough.axes, np.minimum(w.rough.value, 1e300), axes) for w in wells], 0)
    flow, points = skeleton.flow(axes), nodes(grid)
    flow.fill(heights.argsort(axis=None))
    return (flow.labels(points.reshape(-1, size)).clip(0) - 1).reshape(points.shape[:-1]).astype(np.int64)


def _stored(well: Well) -> dict[str, Any]:
    """What `at` and `path` need without the model. A direction needs only single precision."""
    velocity = well.velocity(well.solution)
    return {
        "axes": tuple(map(torch.from_numpy, well.solution.axes)),
        "value": torch.from_numpy(well.value),
        "velocity": torch.from_numpy(velocity / np.nanmedian(abs(velocity).max(-1))).float(),
        "seeds": torch.from_numpy(well.source.seeds(well.solution.axes)[0]),
        "points": torch.from_numpy(np.ascontiguousarray(well.source.points)),
    }
