"""The map from one attractor, on meshes that are refined until it is accurate."""

from __future__ import annotations

import numpy as np

from torchmam._analysis.landscapes.curves import MeshField
from torchmam._analysis.landscapes.entropy import entropy_of
from torchmam._analysis.landscapes.hamilton_jacobi import HamiltonJacobi, MeshSolution
from torchmam._analysis.landscapes.interpolation import at_points, linear_on_grid
from torchmam._analysis.landscapes.mesh import Grading, bounds, widened, within
from torchmam._analysis.landscapes.skeleton import Skeleton
from torchmam._analysis.landscapes.space import Axes, even_axes, nodes

_SURVEY_CELLS = (0, 0, 80, 30)  # by the number of variables
_CHECKED = (0, 0, 64, 24)  # cells, at which the box is checked against the paths
_COARSEST = (0, 0, 24, 12)
_ROOM = 0.6  # of the hull, at each side of the first box in which paths are looked for
_CLEARANCE = 0.06  # of the box that the paths need, at each side
_RESTLESS = 0.01  # a share of the nodes, that still move by this share of their values
_GROWTH = (0, 0, 0.3, 0.12)  # of a box, at each side that a path touches
_ENLARGEMENTS = 4
_PROBES = 9  # on each axis of the window
_TRACED = 8.0  # lengths of the mesh, after which a path only winds inwards
_RIM = 1.5  # cells


class Well:
    """The map from one of the skeleton's attractors. At first it is only `rough`.

    Attributes:
        value, error: on the nodes of `solution`. The value is Richardson's extrapolation.
        work: the updates of nodes that the last mesh took.
        enclosed: whether the mesh holds the best paths to the window.
    """

    error: np.ndarray
    _box: np.ndarray

    def __init__(self, skeleton: Skeleton, index: int) -> None:
        self._skeleton, self._space, self.entropy = skeleton, skeleton.space, entropy_of(skeleton.space)
        self.source, self._gates = skeleton.attractors[index], skeleton.saddles[skeleton.gates[:, index]]
        self._gates = self._gates[within(skeleton.hull, self._gates)]
        self._others = [other for other in skeleton.attractors if other is not self.source]
        self._survey()

    def begin(self, cells: int) -> None:
        """Settle the box on coarse meshes, from which `refine` leads to at least so many cells."""
        halvings = max(int(np.log2(cells / _COARSEST[self._space.size])), 2)
        for attempt in range(_ENLARGEMENTS + 1):
            self.cells = -(-cells // 2**halvings)
            mesh = self._mesh(self._grading.axes(self.cells))
            self.solution = mesh.solve(mesh.solve(mesh.first_order()))
            self.value = self.solution.value
            while self.cells < min(cells, _CHECKED[self._space.size]):
                self.refine()
            touched = self._touched()
            self.enclosed = not touched.any()
            if self.enclosed or attempt == _ENLARGEMENTS:
                break
            self._box = widened(self._space, self._box, _GROWTH[self._space.size] * touched)

    def refine(self) -> None:
        coarse, axes = self.solution, self._grading.axes(2 * self.cells)
        mesh = self._mesh(axes)
        self.solution, self.work, self.cells = mesh.solve(coarse), mesh.work, 2 * self.cells
        fine, before = self.solution.value, self.entropy.on_grid(coarse.axes, self.value, axes)
        step = np.nan_to_num(
            fine - self.entropy.on_grid(coarse.axes, coarse.value, axes), nan=0.0, posinf=0.0
        )
        # Sweeps that never settled are no ground for an extrapolation.
        restless = (abs(coarse.unsettled) > _RESTLESS * coarse.value).mean() > _RESTLESS
        self.value = fine if restless else fine + step / 3
        # The first bound holds down to first order, as along a ridge; the second, once the mesh is fine.
        error = np.fmin(2 / 3 * abs(step), abs(self.value - before)) + 2 * abs(self.solution.unsettled)
        self.error = np.nan_to_num(error, nan=0.0, posinf=0.0)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the error at `points (P, d)`."""
        axes = self.solution.axes
        return self.entropy.at_points(axes, self.value, points), abs(at_points(axes, self.error, points))

    def on(self, grid: Axes) -> tuple[np.ndarray, np.ndarray]:
        axes = self.solution.axes
        return self.entropy.on_grid(axes, self.value, grid), linear_on_grid(axes, self.error, grid)

    def velocity(self, solution: MeshSolution) -> np.ndarray:
        """Of the best path at each node."""
        points = nodes(solution.axes)
        inside = np.isfinite(solution.value) & self._space.holds(points)
        velocity = np.full(points.shape, np.nan)
        velocity[inside] = self._space.velocity(points[inside], solution.momentum[inside])[1]
        return velocity

    def _survey(self) -> None:
        """From a rough map, the box that holds the best paths to the window, and that of the climbs."""
        skeleton, space = self._skeleton, self._space
        axes = skeleton.grading(widened(space, skeleton.hull, _ROOM)).axes(_SURVEY_CELLS[space.size])
        self.rough = self._mesh(axes).first_order()
        field = self._backwards(self.rough)
        needed = self._needed(field)
        # Differences of first order make a path wind inwards too fast.
        self._box = widened(space, needed + 0.5 * (needed - skeleton.hull), _CLEARANCE)
        climbs = [field.descent(saddle, self.rough.value) for saddle in self._gates]
        self.climbs = bounds(self.source.points, self._gates, *(c for c in climbs if c is not None))
        # A cube has too few cells to grade them that steeply: its sweeps then oscillate.
        self._focus = self.climbs if len(self._gates) and space.size == 2 else None

    def _needed(self, field: MeshField) -> np.ndarray:
        window, size = self._skeleton.window, self._space.size
        probes = nodes(even_axes(window, _PROBES)).reshape(-1, size)
        probes = np.vstack([probes[self._space.holds(probes)], self._gates])
        return bounds(self._skeleton.hull, field.trails(probes, _TRACED)[1].reshape(-1, size))

    def _touched(self) -> np.ndarray:
        """`(2, d)`: the sides of the mesh that a best path comes up against."""
        axes, needed = self.solution.axes, self._needed(self._backwards(self.solution))
        rim = np.array([np.interp([_RIM, len(a) - 1 - _RIM], np.arange(len(a)), a) for a in axes]).T
        return ((needed - rim) * [[1], [-1]] < 0) & (self._box != self._space.limits)

    @property
    def _grading(self) -> Grading:
        return self._skeleton.grading(self._box, self._focus)

    def _mesh(self, axes: Axes) -> HamiltonJacobi:
        return HamiltonJacobi(self._space, self.entropy, axes, self.source, self._others, self._gates)

    def _backwards(self, solution: MeshSolution) -> MeshField:
        return MeshField(solution.axes, -self.velocity(solution), [self.source.seeds(solution.axes)[0]])
