"""Where the error of a mesh sits, and where to cut it.

An element's error is taken to be what its highest degree gained. That is the error of the degree below,
so it errs on the safe side wherever the path is smooth. Next to a fixed point a polynomial stands in
for an endless exponential and higher degrees gain slowly; there the estimate is raised.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._solvers.newton.mesh import Mesh, norms

_SHRINK = 4.0  # each new element at a slow end is this many times nearer to it
_PROBES = [2 ** (-k / 3) for k in range(49)]  # shares of an element


def element_errors(gains: Tensor, pieces: Tensor, slow_ends: tuple[bool, bool]) -> list[float]:
    """From `Factor.degree_gains` and the action of each element `(E,)`."""
    errors = []
    for *_, third, second, top in gains.tolist():
        # On an element with a symmetry every other degree gains nothing, however large the error.
        top = max(top, 0.3 * second * min(1.0, (top + second) / (second + third + 1e-300)))
        errors.append(top * (1 + 4 * min(1.0, 10 * top / (top + second + 1e-300))))
    for slow, index in zip(slow_ends, (0, -1), strict=True):
        if slow:
            errors[index] += 0.2 * abs(pieces[index].item())
    return errors


@dataclass
class Plan:
    """How many parts each element of one mesh is to be cut into."""

    errors: list[float]
    slow_ends: tuple[bool, bool]
    order: int  # an element cut into m parts keeps m^-order of its error

    def __post_init__(self) -> None:
        self.parts = [1] * len(self.errors)
        self.expected = sum(self.errors)
        self._worst = [(-error, index) for index, error in enumerate(self.errors)]
        heapq.heapify(self._worst)

    @property
    def elements(self) -> int:
        return sum(self.parts)

    def reach(self, target: float, most: int) -> None:
        """Cut until the error should be below `target`, or there are `most` elements."""
        # Far from convergence the estimates are rough, so one round aims only so far.
        target = max(target, 1e-5 * self.expected)
        while self.expected > target and self.elements < most:
            self.cut()

    def cut(self) -> None:
        """Add one part where it gains most."""
        error, index = heapq.heappop(self._worst)
        self.parts[index] += 1
        graded = self._graded(index)
        left = self.errors[index] * (
            _SHRINK ** (2 - 2 * self.parts[index]) if graded else self.parts[index] ** -self.order
        )
        self.expected += left + error
        heapq.heappush(self._worst, (-left, index))

    def times(self, old: list[float], distances: list[list[float]]) -> list[float]:
        """The new nodes, from the `old` ones and the mesh's `end_distances`."""
        new = [0.0]
        for index, parts in enumerate(self.parts):
            shares = [part / parts for part in range(1, parts)]
            if parts > 1 and self._graded(index):
                shares = _toward_end(distances[index > 0], parts)
                shares = [1 - share for share in shares] if index else shares[::-1]
            new += [old[index] + (old[index + 1] - old[index]) * share for share in shares] + [old[index + 1]]
        return new

    def _graded(self, index: int) -> bool:
        return (index == 0 and self.slow_ends[0]) or (index == len(self.parts) - 1 and self.slow_ends[1])


def end_distances(meshes: Sequence[Mesh], metric: Tensor) -> list[list[list[float]]]:
    """For each mesh, and for its first and last element, the distance to the end at each of `_PROBES`."""
    degree = max(mesh.degree for mesh in meshes)
    outer = [(mesh.basis.powers @ mesh.coefficients[0, :: mesh.elements - 1]) for mesh in meshes]
    powers = torch.stack([pad(part, (0, 0, 0, degree + 1 - part.shape[1])) for part in outer])
    x = 2 * powers.new_tensor([*_PROBES, 0.0]) - 1
    path = torch.linalg.vander(torch.stack([x, -x]), N=degree + 1) @ powers
    return norms((path - path[:, :, -1:]).flatten(1, 2), metric).unflatten(1, (2, -1)).tolist()


def _toward_end(distances: list[float], parts: int) -> list[float]:
    """Falling shares of an element, counted from the end, at which the distance shrinks geometrically."""
    chosen, probe = [], 0
    for part in range(1, parts):
        probe += 1
        while probe < len(_PROBES) - parts + part and distances[probe] > distances[0] * _SHRINK**-part:
            probe += 1
        chosen.append(_PROBES[probe])
    return chosen
