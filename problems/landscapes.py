"""Models whose landscapes are known in closed form, for the tests and the benchmark."""

import numpy as np
import torch
from scipy.special import xlogy

import torchmam


def points_of(result):
    return torch.stack(torch.meshgrid(*result.axes, indexing="ij"), -1)


def relative_error(result, exact):
    """The largest, over the range, where the model is defined."""
    inside = result.value.isfinite()
    truth = exact(points_of(result))[inside]
    truth = truth - truth.min()
    return ((result.value[inside] - truth).abs().max() / truth.max()).item()


def bowl(z):
    x, y = z.unbind(-1)
    return x**2 + x**4 / 2 + 2 * y**2 + torch.sin(x * y) / 2


def wells(z):
    x, y = z.unbind(-1)
    return x**4 / 2 - x**2 + x / 5 + (y - x**2 / 4) ** 2


def wells_in_space(z):
    x, y, w = z.unbind(-1)
    return x**4 / 2 - x**2 + y**2 + y * w + w**2 + w**4 / 2


SLOPES = {
    bowl: lambda x, y: (2 * x + 2 * x**3 + y * torch.cos(x * y) / 2, 4 * y + x * torch.cos(x * y) / 2),
    wells: lambda x, y: (2 * x**3 - 2 * x + 0.2 - x * (y - x**2 / 4), 2 * y - x**2 / 2),
    wells_in_space: lambda x, y, w: (2 * x**3 - 2 * x, 2 * y + w, y + 2 * w + 2 * w**3),
}


def gradient(potential, z):
    return torch.stack(SLOPES[potential](*z.unbind(-1)), -1)


def circulation(potential, rotation, z):
    """At right angles to the gradient, with a strength that varies in space."""
    slope, x, y = gradient(potential, z), z[..., 0], z[..., 1]
    if z.shape[-1] == 3:
        return rotation / 2 * torch.linalg.cross(torch.stack([1 + y, x.cos(), 1 + x * z[..., 2]], -1), slope)
    strength = rotation / 2 * (1 + torch.tanh(x + 2 * y) / 2)
    return strength.unsqueeze(-1) * torch.stack([-slope[..., 1], slope[..., 0]], -1)


def skewed(z):
    """A sigma that is neither diagonal nor constant."""
    x, y = z.unbind(-1)
    rows = [1 + x.tanh() / 4, 0 * x, 0.6 + y.tanh() / 5, 0.5 + 0 * x]
    return torch.stack(rows, -1).unflatten(-1, (2, 2))


def rotating(potential, rotation, sigma=None):
    """`b = -a grad V / 2 + l` with `l . grad V = 0`, whose quasipotential is V for any covariance `a`."""

    def drift(z):
        slope = gradient(potential, z).unsqueeze(-1)
        pull = slope if sigma is None else sigma(z) @ sigma(z).mT @ slope
        return circulation(potential, rotation, z) - pull.squeeze(-1) / 2

    return torchmam.Diffusion(drift, 1.0 if sigma is None else sigma)


def ring(z):
    x, y = z.unbind(-1)
    return y + x * (1 - x**2 - y**2), -x + y * (1 - x**2 - y**2)


def ring_potential(z):
    return (z.square().sum(-1) - 1) ** 2 / 2


def relative_entropy(rest, total=None):
    def entropy(x):
        x = x.numpy() if total is None else np.concatenate([x, (total - x.sum(-1, True)).clip(0)], -1)
        return torch.from_numpy((xlogy(x, x / rest) - x + rest).sum(-1))

    return entropy


# Both are in detailed balance: the first at (1, 2), and the second at (1, 2, 3).
DIMERS = ["<-> A; 1, 1", "2 A <-> B; 2, 1"]
TRIANGLE = ["A <-> B; 2, 1", "B <-> C; 3, 2", "A <-> C; 3, 1"]
