"""Large systems with exact answers."""

import numpy as np
import torch

import torchmam
from problems.references import Case


def uniform_ends(shape, coefficients):
    """The outer roots of a cubic, in every cell."""
    low, _, high = np.sort(np.roots(coefficients).real)
    return (torch.full((int(np.prod(shape)),), value, dtype=torch.float64) for value in (low, high))


def allen_cahn(points, length, *, tilt=0.2, twist=None, **options):
    """`-dF/du`, plus `twist(u, force, space)`, which is orthogonal to it. The action is the rise of `F`."""

    def drift(u, space):
        force = space.laplacian(u) + u - u**3 + tilt
        return force if twist is None else force + twist(u, force, space)

    model = torchmam.Field(drift, points=points, length=length, sigma=2**0.5, **options)
    return model, *uniform_ends(points, [-1, 0, 1, tilt])


def free_energy(model, state, tilt=0.2):
    axes = [axis.numpy() for axis in model.coordinates]
    u, spacing = state.reshape([len(axis) for axis in axes]).numpy(), [axis[1] - axis[0] for axis in axes]
    mode = "wrap" if axes[0][0] == 0 else "edge"  # between walls, the points are the centres of cells
    padded = np.pad(u, [(0, 1)] * u.ndim, mode)
    inner = tuple(slice(0, count) for count in u.shape)
    slopes = sum((np.diff(padded, axis=a)[inner] / step) ** 2 for a, step in enumerate(spacing))
    return (slopes / 2 + u**4 / 4 - u**2 / 2 - tilt * u).sum() * np.prod(spacing)


def stirred(u, force, space):
    """An antisymmetric operator on the force, whose strength follows the field."""
    speed = 0.5 * (1 + 0.5 * u)
    return speed * space.derivative(force) + space.derivative(speed * force)


def schlogl_lattice(sites, hopping=1.5):
    reactions = ["-> X; 0.8", "X -> ; 2.9", "2 X -> 3 X; 3.1", "3 X -> 2 X; 1"]
    model = torchmam.ReactionNetwork(reactions, sites=sites, hopping=hopping)
    return model, *uniform_ends(sites, [-1, 3.1, -2.9, 0.8])


def ginzburg_landau(points):
    model = torchmam.Field(
        lambda u, space: 0.005 * space.laplacian(u) + u - u**3 - 0.5 + space.integral(u * u),
        points=points,
        sigma=2**0.5,
    )
    return model, *uniform_ends(points, [-1, 1, 1, -0.5])


def neural(size, *, stiffness=10.0, twist=1.0, seed=0):
    """A double well with a curved valley, in a random rotation, with a dense rotational part.

    The drift is `-(1 + W) grad U` with `W` antisymmetric, so the action is `2 dU = 1/2`.
    """
    generator = torch.Generator().manual_seed(seed)
    turn, mix = torch.randn(2, size, size, generator=generator, dtype=torch.float64)
    turn, mix = torch.linalg.qr(turn)[0], twist * (mix - mix.T) / (8 * size) ** 0.5
    rates = torch.logspace(0, np.log10(stiffness), size - 1, dtype=torch.float64)
    bends, phases = torch.randn(2, size - 1, generator=generator, dtype=torch.float64)
    bends, after = bends / size**0.5, turn.T @ (torch.eye(size) + mix)

    def drift(state):
        z = state @ turn
        x, valley = z[..., :1], torch.tanh(2 * z[..., :1] + phases)
        pull = rates * (z[..., 1:] - bends * valley)
        along = x**3 - x - (2 * pull * bends * (1 - valley**2)).sum(-1, keepdim=True)
        return -torch.cat([along, pull], -1) @ after

    ends = (torch.cat([torch.tensor([x]), bends * torch.tanh(2 * x + phases)]) @ turn.T for x in (-1.0, 1.0))
    return Case(torchmam.Diffusion(drift), *ends, 0.5)


def units_on_a_graph(size, *, shortcuts=0.05, disorder=1.0, seed=0):
    """Bistable units on a ring with random shortcuts and uneven links, with a circulation along the links.

    Returns the model, its two states, and the potential, whose rise is the action.
    """
    generator = torch.Generator().manual_seed(seed)
    ring, extra = torch.arange(size), torch.randint(size, (2, int(shortcuts * size)), generator=generator)
    a, b = torch.cat([ring, extra[0]]), torch.cat([ring.roll(1), extra[1]])
    strength, spin = 1 + disorder * (torch.rand(2, len(a), generator=generator, dtype=torch.float64) - 0.5)

    def across(flux, onto_a, onto_b):
        return (
            torch.zeros_like(flux)
            .index_add(-1, a.to(flux.device), onto_a)
            .index_add(-1, b.to(flux.device), onto_b)
        )

    def drift(x):
        flux = strength * (x[..., b] - x[..., a])
        force = x - x**3 + 0.33 + across(x, flux, -flux)
        return force + 0.2 * across(x, spin * force[..., b], -spin * force[..., a])

    def potential(x):
        return ((x**4 / 4 - x**2 / 2 - 0.33 * x).sum() + (strength * (x[a] - x[b]) ** 2).sum() / 2).item()

    model = torchmam.Diffusion(drift, [2**0.5] * size)
    return model, *uniform_ends(size, [-1, 0, 1, 0.33]), potential


def maier_stein_field(points, beta):
    """So short a ring that it stays uniform. The straight path is stationary, and a minimum up to beta 4."""

    def drift(fields, space):
        x, y = fields
        return space.laplacian(x) + x - x**3 - beta * x * y**2, space.laplacian(y) - (1 + x**2) * y

    return torchmam.Field(drift, points=points, components=2), [-1.0, 0.0], [1.0, 0.0]


def rotating_pair(points, length, *, spin=1.0, stiffness=2.0):
    """Two components, whose forces are turned into each other. The second follows the first."""

    def drift(fields, space):
        u, v = fields
        lag = stiffness * (v - u / 2)
        along, across = space.laplacian(u) + u - u**3 + 0.2 + lag / 2, -lag
        return along + spin * across, across - spin * along

    model = torchmam.Field(drift, points=points, length=length, components=2, sigma=2**0.5)
    low, _, high = np.sort(np.roots([-1, 0, 1, 0.2]).real)
    return model, [low, low / 2], [high, high / 2]
