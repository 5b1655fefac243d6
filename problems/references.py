"""One table of problems whose actions are known, from closed forms or from an independent solver."""

from typing import Any, NamedTuple

import scipy.linalg
import torch

import torchmam
from torchmam import models


class Case(NamedTuple):
    model: Any
    start: Any
    end: Any
    action: float
    duration: float | None = None


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def up(model, action, duration=None):
    low, high = torchmam.stable_states(model, saddles=False).values()
    return Case(model, low, high, action, duration)


def down(model, action, duration=None):
    low, high = torchmam.stable_states(model, saddles=False).values()
    return Case(model, high, low, action, duration)


def linear(matrix, sigma, end):
    matrix, sigma, end = tensor(matrix), tensor(sigma), tensor(end)
    spread = torch.from_numpy(
        scipy.linalg.solve_continuous_lyapunov(matrix.numpy(), -(sigma @ sigma.T).numpy())
    )
    model = torchmam.Diffusion(lambda x: x @ matrix.T, sigma=sigma)
    return Case(model, 0 * end, end, (end @ torch.linalg.solve(spread, end)).item() / 2)


_HEIGHTS = tensor([-200, -100, -170, 15])
_A, _B, _C = tensor([-1, -1, -6.5, 0.7]), tensor([0, 0, 11, 0.6]), tensor([-10, -10, -6.5, 0.7])
_X, _Y = tensor([1, 0, -0.5, -1]), tensor([0, 0.5, 1.5, 1])


def muller_brown(point):
    x, y = point[..., :1] - _X, point[..., 1:] - _Y
    wells = _HEIGHTS * torch.exp(_A * x * x + _B * x * y + _C * y * y)
    slopes = [(wells * (2 * _A * x + _B * y)).sum(-1), (wells * (_B * x + 2 * _C * y)).sum(-1)]
    return -torch.stack(slopes, -1)


def predator_prey(point):
    x, y = point.unbind(-1)
    eaten = y * x * x / (1 + x * x)
    return torch.stack([1.54 * x * (1 - x / 10.14) - eaten, 0.476 * eaten - 0.112509 * y * y], -1)


def kramers(friction):
    def drift(point):
        q, v = point.unbind(-1)
        return torch.stack([v, q - q**3 - friction * v], -1)

    return Case(torchmam.Diffusion(drift, sigma=[0.0, (2 * friction) ** 0.5]), [-1, 0], [1, 0], 0.25)


def ornstein_uhlenbeck(start, end, duration):
    decay = torch.exp(tensor(-duration)).item()
    return Case(
        models.OrnsteinUhlenbeck(), [start], [end], (end - start * decay) ** 2 / (1 - decay**2), duration
    )


_PREY_SADDLE = [4.200807, 4.003882]
_TWO_SITE = models.GinzburgLandauTwoSite

SMALL = {
    "maier-stein-3": up(models.MaierStein(beta=3.0), 0.5),
    "maier-stein-5": up(models.MaierStein(beta=5.0), 0.48306971),
    "maier-stein-10": up(models.MaierStein(beta=10.0), 0.34004140),
    "toy-0.5-up": up(models.Toy(nu=0.5), 0.947427),
    "toy-0.5-down": down(models.Toy(nu=0.5), 0.630660),
    "toy-1.5-up": up(models.Toy(nu=1.5), 0.588164),
    "toy-1.5-down": down(models.Toy(nu=1.5), 0.630660),
    "two-site-0.03-up": up(_TWO_SITE(diffusivity=0.03), 0.2196437),
    "two-site-0.03-down": down(_TWO_SITE(diffusivity=0.03), 0.7119267),
    "two-site-0.05-up": up(_TWO_SITE(diffusivity=0.05), 0.3019797),
    "two-site-T10-up": up(_TWO_SITE(diffusivity=0.05), 0.319182, 10.0),
    "two-site-T10-down": down(_TWO_SITE(diffusivity=0.05), 0.715391, 10.0),
    "two-boxes-up": up(models.Schlogl(sites=2, gamma=0.05), 0.0116028),
    "two-boxes-down": down(models.Schlogl(sites=2, gamma=0.05), 0.00951073),
    "linear": linear(
        [[-1, 2, 0], [0, -2, 1], [0.5, 0, -3]], [[1, 0, 0], [0.5, 1, 0], [0, 0.3, 2]], [1, -0.5, 2]
    ),
    "linear-spiral": linear([[-0.1, 1], [-2, -0.2]], [[1, 0], [0.3, 0.7]], [1, 0.5]),
    "ornstein-uhlenbeck": ornstein_uhlenbeck(0.3, 1.0, 2.0),
    "ornstein-uhlenbeck-long": ornstein_uhlenbeck(0.0, 1.0, 50.0),
    "muller-brown": Case(torchmam.Diffusion(muller_brown), [-0.5582, 1.4417], [0.6235, 0.0280], 229.107103),
    "predator-prey": Case(torchmam.Diffusion(predator_prey), [4.903954, 4.061871], _PREY_SADDLE, 0.00189322),
    "predator-prey-focus": Case(
        torchmam.Diffusion(predator_prey), [1.404912, 2.808080], _PREY_SADDLE, 0.0122597
    ),
    "kramers-0.3": kramers(0.3),
    "kramers-1": kramers(1.0),
    "kramers-3": kramers(3.0),
}

_RING = {
    2: (0.113755, 0.149849),
    4: (0.1612858, 0.1711102),
    5: (0.1803429, 0.1791151),
    8: (0.2265095, 0.1902146),
    12: (0.2671594, 0.1902146),
    20: (0.2908663, 0.1902146),
}
FIELDS = {
    f"schlogl-{gamma}-{way.__name__}": way(models.Schlogl(gamma=float(gamma)), action)
    for gamma, actions in _RING.items()
    for way, action in zip((up, down), actions, strict=True)
} | {
    "schlogl-near-spinodal": down(models.Schlogl(gamma=20.0, lambda0=0.728), 9.93111e-4),
    "ginzburg-landau-up": up(models.GinzburgLandau(diffusivity=0.005, kappa=1.0, h=-0.5), 0.0696455),
    "ginzburg-landau-down": down(models.GinzburgLandau(diffusivity=0.005, kappa=1.0, h=-0.5), 0.3424076),
    "ginzburg-landau-gradient": up(models.GinzburgLandau(diffusivity=0.005, kappa=0.0, h=0.1), 0.0803649),
}
