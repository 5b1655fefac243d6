"""A batch of piecewise polynomial paths, each element with its own duration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmam._numerics.basis import Basis, basis_for, monomials, points_for
from torchmam._numerics.curves import fractions, running_sum
from torchmam._numerics.piecewise import evaluate


class Mesh(NamedTuple):
    """`B` paths of `E` elements, of degree `P` in time, with the momentum at `Q` Gauss points."""

    coefficients: Tensor  # (B, E, P + 1, n); neighbours repeat their shared node
    durations: Tensor  # (B, E)
    momenta: Tensor  # (B, E, Q, n)

    @property
    def degree(self) -> int:
        return self.coefficients.shape[2] - 1

    @property
    def elements(self) -> int:
        return self.coefficients.shape[1]

    @property
    def basis(self) -> Basis:
        return basis_for(self.degree, self.momenta.shape[2], self.coefficients)

    @property
    def nodes(self) -> Tensor:
        """`(B, E + 1, n)`."""
        return torch.cat([self.coefficients[:, :1, -2], self.coefficients[:, :, -1]], 1)

    @property
    def times(self) -> Tensor:
        """Of the nodes, `(B, E + 1)`."""
        return running_sum(self.durations)

    @property
    def weights(self) -> Tensor:
        """The time that each Gauss point stands for, `(B, E, Q)`."""
        return self.durations.unsqueeze(-1) * self.basis.weights

    def select(self, members: Tensor | slice) -> Mesh:
        return Mesh(*(part[members] for part in self))

    def times_at(self, xi: Tensor) -> Tensor:
        """The times `(B, E, K)` at the fractions `xi (K,)` of every element."""
        return self.times[:, :-1, None] + self.durations.unsqueeze(-1) * xi

    def even_times(self, per_element: int) -> Tensor:
        """`(B, E per_element + 1)` times that cover the whole path."""
        inner = self.times_at(fractions(per_element + 1, self.durations)[:-1]).flatten(1)
        return torch.cat([inner, self.times[:, -1:]], 1)

    def even_path(self, per_element: int) -> Tensor:
        """The paths at `even_times`."""
        return _evenly(self.basis.powers @ self.coefficients, per_element)

    def even_values(self, values: Tensor, per_element: int) -> Tensor:
        """`values (B, E, Q, k)`, known at the Gauss points, at `even_times`."""
        return _evenly(self.basis.gauss_powers @ values, per_element)

    def path_at(self, times: Tensor) -> Tensor:
        """`(B, ..., n)` at `times (B, ...)`."""
        return evaluate(self.times, self.durations, self.basis.powers @ self.coefficients, times)

    def interpolate(self, values: Tensor, times: Tensor) -> Tensor:
        """`values (B, E, Q, k)`, known at the Gauss points, at `times (B, ...)`."""
        return evaluate(self.times, self.durations, self.basis.gauss_powers @ values, times)

    def resample(self, times: Tensor, degree: int) -> Mesh:
        """The paths on new nodes at `times (B, E + 1)`: exact where old nodes are kept and the degree is."""
        basis = basis_for(degree, points_for(degree, self.coefficients.shape[-1]), times)
        begin, durations = times[:, :-1, None], times.diff()
        coefficients = basis.fit @ self.path_at(begin + durations.unsqueeze(-1) * basis.lobatto)
        momenta = self.interpolate(self.momenta, begin + durations.unsqueeze(-1) * basis.points)
        coefficients[:, 1:, -2] = coefficients[:, :-1, -1]
        return Mesh(coefficients, durations, momenta)

    def with_ends(self, start: Tensor, end: Tensor, metric: Tensor) -> Mesh:
        """The paths sheared along their length, measured in `metric`, to join new ends."""
        nodes = self.nodes
        length = running_sum(norms(nodes.diff(dim=1), metric) + 1e-150)
        s = (length / length[:, -1:]).unsqueeze(-1)
        nodes = nodes + (1 - s) * (start - nodes[:, 0]).unsqueeze(1) + s * (end - nodes[:, -1]).unsqueeze(1)
        nodes[:, 0], nodes[:, -1] = start, end
        return self._replace(coefficients=with_nodes(self.coefficients[:, :, :-2], nodes))


def _evenly(powers: Tensor, per_element: int) -> Tensor:
    values = monomials(per_element, powers.shape[2], powers.dtype, powers.device) @ powers
    return torch.cat([values[:, :, :-1].flatten(1, 2), values[:, -1:, -1]], 1)


def lowered(vectors: Tensor, metric: Tensor) -> Tensor:
    """`vectors (B, K, n)` times a `metric (B, n, n)`, or times its diagonal `(B, 1, n)`."""
    return vectors * metric if metric.shape[-2] == 1 else vectors @ metric


def norms(vectors: Tensor, metric: Tensor) -> Tensor:
    """The lengths of `vectors (B, K, n)` in a metric."""
    return torch.linalg.vecdot(lowered(vectors, metric), vectors).clamp_min(0).sqrt()


def with_nodes(bubbles: Tensor, nodes: Tensor) -> Tensor:
    """Coefficients from `bubbles (B, E, P - 1, n)` and `nodes (B, E + 1, n)`."""
    return torch.cat([bubbles, nodes[:, :-1, None], nodes[:, 1:, None]], 2)


def polygon(path: Tensor, times: Tensor, momenta: Tensor) -> Mesh:
    """The degree-one mesh through `path (B, M + 1, n)`."""
    ends = torch.stack([momenta[:, :-1], momenta[:, 1:]], 2)
    coefficients = torch.stack([path[:, :-1], path[:, 1:]], 2)
    return Mesh(coefficients, times.diff(), basis_for(1, 2, path).values @ ends)


def concatenate(meshes: Sequence[Mesh]) -> Mesh:
    """One batch, at the highest degree among them. Shorter meshes wait at their end point."""
    if len({(mesh.degree, mesh.momenta.shape[2]) for mesh in meshes}) > 1:
        meshes = [mesh.resample(mesh.times, max(mesh.degree for mesh in meshes)) for mesh in meshes]
    most = max(mesh.elements for mesh in meshes)
    return Mesh(*(torch.cat(parts) for parts in zip(*(_padded(mesh, most) for mesh in meshes), strict=True)))


def _padded(mesh: Mesh, elements: int) -> Mesh:
    if mesh.elements == elements:
        return mesh
    waiting = Mesh(*(part[:, -1:].repeat_interleave(elements - mesh.elements, 1) for part in mesh))
    waiting.coefficients[:, :, :-2] = 0
    waiting.coefficients[:, :, -2] = waiting.coefficients[:, :, -1]
    return Mesh(*(torch.cat(pair, 1) for pair in zip(mesh, waiting, strict=True)))
