"""A model at finite noise as a Markov chain on the nodes of a box."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import exprel

from torchmam._analysis.landscapes.ellipsoids import inverse
from torchmam._analysis.landscapes.space import Axes, PhaseSpace, nodes
from torchmam._analysis.simulation.channels import channels_of
from torchmam._analysis.simulation.counts import whole_counts
from torchmam.models._network.kinetics import OPERATIONS, Kinetics

_MOST_REDUCTIONS = 200
_STEEPEST = 300.0  # of the exponent along an edge; a rate that underflowed would cut the chain in two
_UFUNCS = {"sub": "subtract", "mul": "multiply", "div": "divide", "pow": "power", "atan": "arctan"}
_UFUNCS |= {"min": "minimum", "max": "maximum"}


class Chain(NamedTuple):
    """Jumps between the nodes of `axes`, by flat index. Those that would leave the box are left out."""

    axes: Axes
    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    exponents: np.ndarray | None  # for a diffusion, the integral of `2 a^-1 b / noise` along each jump

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def points(self) -> np.ndarray:
        return nodes(self.axes).reshape(-1, len(self.axes))

    @property
    def places(self) -> np.ndarray:
        return np.indices(self.shape).reshape(len(self.axes), -1).T

    @property
    def volume(self) -> float:
        """By which a node's probability is divided to be reported."""
        return 1.0 if self.exponents is None else float(np.prod([axis[1] - axis[0] for axis in self.axes]))

    def matrix(self) -> scipy.sparse.csr_matrix:
        ends = (self.sources.astype(np.int32), self.targets.astype(np.int32))
        matrix = scipy.sparse.csr_matrix((self.rates, ends), shape=(int(np.prod(self.shape)),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The nodes beside `points (P, d)`, among those with a jump."""
        used = np.flatnonzero(np.bincount(np.concatenate([self.sources, self.targets])))
        own, unit = self.points[used], np.array([np.ptp(axis) / len(axis) or 1.0 for axis in self.axes])
        return np.array([used[np.square((own - point) / unit).sum(1).argmin()] for point in points], int)


def fokker_planck(space: PhaseSpace, axes: Axes, noise: float) -> Chain:
    """Scharfetter and Gummel's rates, along the offsets into which Selling's algorithm splits the noise.

    They are positive for any drift and any covariance, and in detailed balance keep the exact density.
    """
    shape, spacing = [len(axis) for axis in axes], np.array([axis[1] - axis[0] for axis in axes])
    points, places = nodes(axes).reshape(-1, len(axes)), np.indices(shape).reshape(len(axes), -1).T

    def local(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = space.curvature(x, np.zeros_like(x))
        return covariance, 2 / noise * np.einsum("nij,nj->ni", inverse(covariance), space.drift(x))

    covariance, force = local(points)
    inside = space.holds(points) & np.isfinite(force).all(1)
    covariance[~inside] = np.diag(spacing**2)
    weights, offsets = _selling(covariance / np.outer(spacing, spacing))
    sources, kinds = np.nonzero(inside[:, None] & (weights > 1e-12 * weights.max(1, keepdims=True)))
    steps = np.concatenate([offsets[sources, kinds], -offsets[sources, kinds]])
    sources, weights = np.tile(sources, 2), np.tile(weights[sources, kinds], 2)
    targets = _flat(places[sources] + steps, shape)
    kept = (targets >= 0) & inside[targets]
    sources, targets, weights, steps = sources[kept], targets[kept], weights[kept], steps[kept] * spacing
    middles = local(points[sources] + 0.5 * steps)[1]
    exponents = np.nan_to_num(((force[sources] + 4 * middles + force[targets]) * steps).sum(1) / 6)
    return Chain(axes, sources, targets, 0.5 * noise * weights * bernoulli(-exponents), exponents)


def bernoulli(x: np.ndarray) -> np.ndarray:
    """`x / (exp(x) - 1)`."""
    return 1 / exprel(np.minimum(x, _STEEPEST))


def _selling(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights `(N, K)`, none negative, and whole offsets `(N, K, d)`, whose outer products add up to it."""
    count, size = covariance.shape[:2]
    if size == 1:
        return covariance[:, 0], np.ones((count, 1, 1), int)
    base = np.tile(np.vstack([np.eye(size, dtype=int), -np.ones(size, int)]), (count, 1, 1))
    first, second = np.array(list(itertools.combinations(range(size + 1), 2))).T
    products, active = np.zeros((count, len(first))), np.arange(count)
    for _ in range(_MOST_REDUCTIONS):  # until the superbase is obtuse
        products[active] = ((base[active][:, first] @ covariance[active]) * base[active][:, second]).sum(-1)
        active = active[products[active].max(1) > 1e-12 * abs(products[active]).max(1)]
        if not len(active):
            break
        worst = products[active].argmax(1)
        flipped, fixed = base[active, first[worst]], base[active, second[worst]]
        base[active] += 2 // (size - 1) * flipped[:, None]
        base[active, first[worst]], base[active, second[worst]] = -flipped, fixed
    others = base[
        :, [[k for k in range(size + 1) if k not in pair] for pair in zip(first, second, strict=True)]
    ]
    offsets = others[:, :, 0, ::-1] * [-1, 1] if size == 2 else np.cross(others[:, :, 0], others[:, :, 1])
    return (-products).clip(0), offsets


def molecule(space: PhaseSpace, noise: float) -> np.ndarray:
    """`(n,)`: the concentration of one molecule."""
    volumes = _kinetics(space).volumes
    return (noise / volumes).repeat(len(space.anchor) // len(volumes))


def master_equation(space: PhaseSpace, box: np.ndarray, noise: float) -> Chain:
    """On the counts within `box`, at the whole totals nearest to the model's, as in a simulation."""
    kinetics, unit, kept = _kinetics(space), molecule(space, noise), space.kept
    ranges = [np.arange(np.floor(low + 1e-9), np.ceil(high - 1e-9) + 1) for low, high in (box / unit[kept]).T]
    shape = [len(axis) for axis in ranges]
    laws = None if space.whole.laws is None else space.whole.laws.cpu().numpy() * unit / noise
    origin = whole_counts(space.anchor.cpu().numpy() / unit, laws)
    basis = np.eye(len(unit)) if space.chart.basis is None else space.chart.basis.cpu().numpy()
    counts = origin + (nodes(tuple(ranges)).reshape(-1, len(kept)) - origin[kept]) @ (
        basis * unit[kept, None] / unit
    )
    inside = ((abs(counts - counts.round()) < 1e-6) & (counts > -0.5)).all(1)
    sources, places = np.flatnonzero(inside), np.indices(shape).reshape(len(kept), -1).T[inside]
    counts = counts[inside].round().reshape(len(sources), len(kinetics.volumes), -1)
    edges = []
    for change, rates in _jumps(space, kinetics, counts, 1 / noise):
        targets = _flat(places + change.ravel()[kept], shape)
        fires = (targets >= 0) & inside[targets] & (rates > 0) & (targets != sources)
        edges.append((sources[fires], targets[fires], rates[fires]))
    axes = tuple(axis * step for axis, step in zip(ranges, unit[kept], strict=True))
    first, second, rates = (np.concatenate(part) for part in zip(*edges, strict=True))
    return Chain(axes, first, second, rates, None)


def _kinetics(space: PhaseSpace) -> Kinetics:
    return space.model._kinetics()  # type: ignore[attr-defined]


def _jumps(
    space: PhaseSpace, kinetics: Kinetics, counts: np.ndarray, size: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For `counts (N, species, cells)`: each jump's change `(species, cells)`, and its propensity `(N,)`."""
    channels, jumps = channels_of(kinetics, space.model._grid, size), []
    for cell, neighbours in enumerate(channels.neighbours):
        own = counts[:, :, cell]
        registers = [*(own * channels.units).T, *kinetics.constants]
        for operation, *arguments in kinetics.code:
            function = getattr(np, _UFUNCS.get(OPERATIONS[operation], OPERATIONS[operation]))
            registers.append(1.0 * function(*(registers[index] for index in arguments[: function.nin])))
        for step, orders, output in zip(kinetics.change, kinetics.orders, kinetics.outputs, strict=True):
            rates, change = size * registers[output] * np.ones(len(own)), np.zeros(counts.shape[1:], int)
            for species, order in enumerate(orders):
                rates = rates * ((own[:, species, None] - np.arange(order)) * channels.units[species]).prod(1)
            change[:, cell] = step
            jumps.append((change, rates))
        for species, neighbour in itertools.product(np.flatnonzero(kinetics.hopping), neighbours):
            change = np.zeros(counts.shape[1:], int)
            change[species, cell] -= 1
            change[species, neighbour] += 1
            jumps.append((change, kinetics.hopping[species] * own[:, species]))
    return jumps


def _flat(places: np.ndarray, shape: list[int]) -> np.ndarray:
    """Flat indices, with -1 outside."""
    inside = ((places >= 0) & (places < shape)).all(1)
    return np.where(inside, np.ravel_multi_index(tuple(places.T), shape, mode="clip"), -1)
