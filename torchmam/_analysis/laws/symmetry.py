"""The copies of a route under the symmetries of H: mirror images, the sites of a lattice, and free slides."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._analysis.laws.climb import Climb
from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import linearise
from torchmam._limits import EVERY_SWAP, MIRRORED_MODES
from torchmam._numerics.dense import identity
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.doubts import NotChecked
from torchmam.models._grid import Grid

Map = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # of the model's phi and theta, each (K, n)

_EXACT = 1e-8  # relative: a symmetry keeps H and the ends to rounding error
_SCATTER = 0.01  # relative: off the path, which may have more symmetry than H
_DISTINCT = 2e-3  # in units of the climb: images nearer than this are one route
_UNIFORM = 1e-2  # in the same units: a solver leaves less unevenness than this on a flat path
_NO_MOMENTUM = 1e-4  # of the largest: what a subspace may leave in a variable that has none
_MOST_COMPONENTS = 3  # of a chain or ring that was given as plain variables
_MOST_IMAGES = 5000


def slide(climb: Climb, z: Tensor, axis: int) -> Tensor:
    """The change of `z (2 n,)` per site that it is moved along an axis of a periodic grid."""
    grid = climb.model._grid
    assert grid is not None
    phi, theta = (_filtered(grid, part, axis, lambda k: -1j * k) for part in climb.lift(z))
    return torch.cat(climb.chart.lower(phi, theta * climb.chart.weight))


def pinning(climb: Climb, end: Tensor) -> dict[int, float]:
    """For each axis along which the climb has a copy at every site, the rise of the action between sites.

    It is of first order in the move, `-∫ H dt` along the path shifted by parts of a site.
    """
    grid, orbit, barriers = climb.model._grid, climb.orbit, {}
    if grid is None or grid.boundary != "periodic":
        return {}
    for axis in range(len(grid.shape)):
        shift = partial(_rearranged, grid, partial(torch.roll, shifts=1, dims=grid.dim(axis)))
        centre = climb.lift(orbit.nodes[orbit.middle, None])[0]
        uneven = _gap(climb, _filtered(grid, centre, axis, lambda k: k == 0), centre) > _UNIFORM
        if uneven and _is_symmetry(climb, end, shift):
            phi, theta = climb.lift(orbit.stages)
            moved = [
                [_moved(grid, part, axis, share) for part in (phi, theta)] for share in (0.0, 0.25, 0.5, 0.75)
            ]
            actions = torch.stack([(climb.energy(*z) * orbit.weights).sum() for z in moved])
            barriers[axis] = (actions.max() - actions.min()).nan_to_num(math.inf).item()
    return barriers


class Images:
    """The distinct copies of a route, which is known by `marks (2, K, n)`: its phi and theta at some points.

    A slide along `axes` makes no new one. Nor does a change of phi alone: the momentum fixes a path, and
    variables that only follow the others have none, so a map need not keep their part of H.

    Attributes:
        doubts: the searches that a limit on size has left out, and that could have found more.
    """

    def __init__(self, climb: Climb, end: Tensor, marks: Tensor, axes: list[int]) -> None:
        self.marks, self._climb, self._axes = marks, climb, axes
        (mirrors, possible), swaps = _mirrors(climb, end), _swaps(climb, end)
        exchanges = [each for each in swaps if _is_symmetry(climb, end, each)]
        maps = exchanges + [
            each for each in (*_moves(climb, end), *mirrors) if _is_symmetry(climb, end, each)
        ]
        found = [self._centred(marks)]
        for known in found:  # it grows until it is closed under the maps
            for image in (
                self._centred(torch.stack(each(*known))) for each in maps if len(found) < _MOST_IMAGES
            ):
                if _apart(climb, torch.stack(found), image).min() > _DISTINCT:
                    found.append(image)
        self._found = torch.stack(found)
        left_out = []
        if len(found) < possible:
            left_out.append(
                f"more than {MIRRORED_MODES} modes can be mirrored, and few combinations were tried"
            )
        if len(end) > EVERY_SWAP and len(swaps) > max(len(exchanges), 1):
            left_out.append(f"above {EVERY_SWAP:d} variables, not every exchange of two like ones is tried")
        if len(found) == _MOST_IMAGES:
            left_out.append(f"only {_MOST_IMAGES} images of the route were sought")
        self.doubts = [
            NotChecked(f"{why}; a route that was missed would add to the rate") for why in left_out
        ]

    @property
    def count(self) -> float:
        """How many there are. Along an axis on which they slide, every site of a period counts."""
        grid, sites = self._climb.model._grid, 1.0
        for axis in self._axes:
            assert grid is not None
            sites *= grid.shape[axis] / math.gcd(*self._harmonics(self._found[0], axis)[0])
        return sites * len(self._found)

    def distance(self, marks: Tensor) -> float:
        """From another route to the nearest copy, in units of the climb."""
        return _apart(self._climb, self._found, self._centred(marks)).min().item()

    def _centred(self, marks: Tensor) -> Tensor:
        grid = self._climb.model._grid
        for axis in self._axes:
            assert grid is not None
            orders, phase = self._harmonics(marks, axis)
            marks = _moved(grid, marks, axis, phase * grid.shape[axis] / (2 * math.pi * orders[0]))
        return marks

    def _harmonics(self, marks: Tensor, axis: int) -> tuple[list[int], float]:
        """The orders of the waves along an axis that a route holds, and the phase of the longest."""
        grid = self._climb.model._grid
        assert grid is not None
        marks = marks[0]
        fields = grid.unflatten(marks).movedim(grid.dim(axis), -1)
        waves = torch.fft.rfft(fields.reshape(len(marks), grid.components, -1, grid.shape[axis]).sum((0, 2)))
        waves = waves[waves[:, 1:].abs().sum(-1).argmax(), 1:]
        orders = (waves.abs() >= _UNIFORM * waves.abs().max()).nonzero()[:, 0].tolist()
        return [order + 1 for order in orders], waves[orders[0]].angle().item()


def _gap(climb: Climb, a: Tensor, b: Tensor) -> Tensor:
    return climb.chart.coordinates(a - b).abs().amax((-2, -1))


def _apart(climb: Climb, routes: Tensor, marks: Tensor) -> Tensor:
    """From each of `routes (R, 2, K, n)`: the lesser of the gaps in phi, and in theta over its size."""
    ours, theirs = (climb.chart.lower(*own.unbind(-3))[1] for own in (routes, marks))
    turned = (ours - theirs).abs().amax((-2, -1)) / theirs.abs().max()
    return _gap(climb, routes[:, 0], marks[0]).minimum(turned)


def _is_symmetry(climb: Climb, end: Tensor, candidate: Map) -> bool:
    """Whether it keeps both ends, and H at points scattered around the climb."""
    ends = torch.stack([climb.chart.state(climb.start.state[None])[0], end])
    if not _gap(climb, candidate(ends, ends)[0], ends) < _DISTINCT:
        return False
    z = climb.orbit.stages[climb.orbit.middle - 1 : climb.orbit.middle + 1].flatten(0, 1)
    z = z * (1 + _SCATTER * seeded_normal(*z.shape, like=z))
    p = z.chunk(2, -1)[1]
    traces = p.abs().amax(0) < _NO_MOMENTUM * p.abs().max()
    return _keeps_energy(climb, z, candidate) or _keeps_energy(
        climb, z * ~pad(traces, (len(traces), 0)), candidate
    )


def _keeps_energy(climb: Climb, z: Tensor, candidate: Map) -> bool:
    phi, theta = climb.lift(z)
    before, after = (  # H vanishes on the path, so the momentum is doubled
        climb.energy(*point) + climb.action * climb.model._correction(*point)
        for point in ((phi, 2 * theta), candidate(phi, 2 * theta))
    )
    return bool((after - before).abs().max() < _EXACT * before.abs().max())


def _swaps(climb: Climb, end: Tensor) -> list[Map]:
    """Exchanges of two variables. Among many, each is tried only with the next one that it could be like."""
    n = len(end)
    if climb.chart.system.on_grid:
        return []
    pairs = list(itertools.combinations(range(n), 2))
    if n > EVERY_SWAP:
        start = climb.chart.state(climb.start.state[None])
        jacobian = linearise(climb.chart.system, start)[1][0].nan_to_num(0.0, 0.0, 0.0)
        # An exchange that keeps the drift turns the one's row of the Jacobian into the other's.
        own, size = jacobian.diagonal(), jacobian.abs().max()
        apart = torch.cdist(jacobian, jacobian, p=1) - (own - jacobian).abs() - (own - jacobian).abs().mT
        apart = apart + (own - own[:, None]).abs() + (jacobian - jacobian.mT).abs()
        ends = torch.stack([start[0], end], -1)
        alike = (apart < _DISTINCT * size) & (torch.cdist(ends, ends, p=1) < _DISTINCT * ends.abs().max())
        pairs = [(i, row.index(True)) for i, row in enumerate(alike.triu(1).tolist()) if any(row)]

    def swapped(i: int, j: int, phi: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        order = [{i: j, j: i}.get(k, k) for k in range(n)]
        return phi[..., order], theta[..., order]

    return [partial(swapped, *pair) for pair in pairs]


def _moves(climb: Climb, end: Tensor) -> Iterator[Map]:
    """Shifts, reversals and transpositions of the grid, or of any that plain variables may stand for."""
    grid, size = climb.model._grid, len(end)
    if grid is not None and grid.cells > 1:
        grids = [grid]
    else:
        counts = [count for count in range(1, _MOST_COMPONENTS + 1) if size % count == 0]
        grids = [Grid((size // count,), (1.0,), components=count) for count in counts]
        grids += [Grid((size // count, count), (1.0, 1.0)) for count in counts[1:]]
    for own in grids:
        dims = [own.dim(axis) for axis in range(len(own.shape))]
        for dim in dims:
            yield partial(_rearranged, own, partial(torch.roll, shifts=1, dims=dim))
            yield partial(_rearranged, own, partial(torch.flip, dims=[dim]))
        for a, b in itertools.combinations(dims, 2):
            if own.shape[a] == own.shape[b]:
                yield partial(_rearranged, own, partial(torch.transpose, dim0=a, dim1=b))


def _mirrors(climb: Climb, end: Tensor, cells: int = 1) -> tuple[list[Map], int]:
    """Mirrors in any linear coordinates, and how many images all of them could give, if some are left out.

    One that keeps both ends keeps the line between them, so it commutes with the Jacobians there, and only
    turns the signs of their common modes. The line itself has no part in a mode that is turned. A field has
    too many such modes, but its mirrors are either those of its grid or act alike in all its `cells`.
    """
    chart, grid = climb.chart if cells == 1 else Chart(climb.chart.system), climb.model._grid
    start = chart.coordinates(climb.chart.state(climb.start.state[None])[0])
    line, count = chart.coordinates(end) - start, len(start) // cells
    points = start + line * line.new_tensor([0.0, 0.37, 0.83]).unsqueeze(-1)
    jacobian = linearise(chart, points[None])[1][0].sum(0).nan_to_num(0.0, 0.0, 0.0)
    values, right = torch.linalg.eig(jacobian.reshape(count, cells, count, cells).sum((1, 3)))
    left = torch.linalg.inv_ex(right)[0]

    def parts(offsets: Tensor) -> Tensor:
        return (left @ offsets.reshape(-1, count, cells).to(left.dtype)).abs().amax((0, 2))

    def reflected(modes: Sequence[int], phi: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        own = list(modes)  # a complex mode stands for its conjugate too
        projector = (right[:, own] * (1 + (values[own].imag > 0)) @ left[own]).real
        projector, (z, p) = projector.contiguous().kron(identity(line[:cells])), chart.lower(phi, theta)
        phi, theta = chart.lift((z - 2 * (z - start) @ projector.mT)[None], (p - 2 * p @ projector)[None])
        return phi[0], theta[0]

    least = _DISTINCT * parts(line).max()
    free = ((parts(line) < least) & (values.imag >= 0)).nonzero()[:, 0].tolist()
    if len(free) <= MIRRORED_MODES:
        choices = (c for size in range(1, len(free) + 1) for c in itertools.combinations(free, size))
        return [partial(reflected, modes) for modes in choices], 0
    if cells == 1 and grid is not None and grid.cells > 1:
        return _mirrors(climb, end, grid.cells)
    # Only a mode in which the climb moves can give it an image.
    moves = (parts(chart.coordinates(climb.lift(climb.orbit.nodes)[0]) - start) > least).tolist()
    used = [mode for mode in free if moves[mode]]
    return [partial(reflected, modes) for modes in (used, free) if used], 2 ** len(used)


def _rearranged(
    grid: Grid, move: Callable[[Tensor], Tensor], phi: Tensor, theta: Tensor
) -> tuple[Tensor, Tensor]:
    return grid.flatten(move(grid.unflatten(phi))), grid.flatten(move(grid.unflatten(theta)))


def _moved(grid: Grid, state: Tensor, axis: int, sites: float) -> Tensor:
    return _filtered(grid, state, axis, lambda k: torch.exp(-1j * k * sites))


def _filtered(grid: Grid, state: Tensor, axis: int, gain: Callable[[Tensor], Tensor]) -> Tensor:
    """Each wave along an axis times the `gain` at its wavenumber, which is in radians per site."""
    fields, count = grid.unflatten(state).movedim(grid.dim(axis), -1), grid.shape[axis]
    k = 2 * math.pi * torch.fft.rfftfreq(count, dtype=state.dtype, device=state.device)
    return grid.flatten(torch.fft.irfft(torch.fft.rfft(fields) * gain(k), count).movedim(-1, grid.dim(axis)))
