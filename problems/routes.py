"""Problems in which the straight line leads to the wrong route, with actions from an independent solver."""

import math

import torch

import torchmam
from problems.references import Case, down, tensor, up
from torchmam import models


def wells(rows, spin, push):
    centres, (depths, widths) = tensor(rows)[:, :2], tensor(rows)[:, 2:].T

    def drift(x):
        offsets = x.unsqueeze(-2) - centres
        weights = depths / widths**2 * torch.exp(-offsets.square().sum(-1) / (2 * widths**2))
        force = -x * (1 + x.square().sum(-1, keepdim=True)) / 20 - (weights.unsqueeze(-1) * offsets).sum(-2)
        return force + spin * force.flip(-1) * tensor([-1, 1]) + push * torch.sin(1.3 * x.flip(-1) + 0.4)

    return torchmam.Diffusion(drift)


def between(model, guesses, action):
    ends = torchmam.stable_states(model, {"start": guesses[0], "end": guesses[1]}, saddles=False)
    return Case(model, *ends.values(), action)


# fmt: off
WELLS = {
    "pushed": ([(-1.82, 0.52, 1.39, 0.4), (-0.77, -0.63, 1.05, 0.65), (-1.01, 1.55, 1.46, 0.36),
                (-0.37, -0.51, 1.28, 0.37), (0.38, -0.04, 0.66, 0.58), (0.26, 0.78, 0.93, 0.36),
                (-0.4, 0.12, -0.53, 0.42), (-0.3, 0.45, -0.76, 0.64)],
               0, 0.15, [[-0.42, -0.60], [-1.00, 1.53]], 4.325570),
    "spun": ([(0.05, 1.9, 1.43, 0.55), (-1.68, 0.43, 0.68, 0.44), (-0.49, 1.21, -1.11, 0.68),
              (-1.3, 1.49, 1.2, 0.52), (0.18, 1.61, 1.44, 0.59), (-0.09, -0.28, 1.17, 0.52),
              (1.16, 1.94, 0.63, 0.43), (-0.52, 1.88, -1.0, 0.59)],
             1.5, 0, [[0.35, 1.76], [-1.64, 0.48]], 3.992592),
    "both": ([(1.25, 0.47, -0.68, 0.5), (-1.1, -1.96, 1.05, 0.7), (-1.19, -1.76, 0.67, 0.57),
              (-0.91, 1.88, 0.99, 0.56), (1.05, -0.29, 1.08, 0.55), (-1.79, -1.56, 1.17, 0.67),
              (-1.18, -1.19, -1.23, 0.39), (-1.16, 0.14, 0.92, 0.41)],
             0.5, 0.15, [[-1.36, -1.86], [-0.84, 1.71]], 3.655135),
}
# fmt: on


def landscape(name):
    rows, spin, push, guesses, action = WELLS[name]
    return between(wells(rows, spin, push), guesses, action)


def tilted_field(length):
    model = torchmam.Field(
        lambda u, space: space.laplacian(u) + u - u**3 + 0.2, points=2 * length, length=length, sigma=2**0.5
    )
    return between(model, [-1.0, 1.0], 0.6148150)


def spin_chain(spins, action):
    """An open chain with polar angles first, then azimuths, and no declared grid."""

    def energy(x):
        a, p = x.chunk(2, -1)
        m = torch.stack([a.sin() * p.cos(), a.sin() * p.sin(), a.cos()])
        sites = -(m[0] ** 2) / 2 + m[2] ** 2 + m[0] / 10
        return sites.sum() - 4 * (m[..., 1:] * m[..., :-1]).sum()

    def drift(x):
        sine = x[..., :spins].sin()
        u, v = (-torch.func.grad(energy)(x)).chunk(2, -1)
        return torch.cat([0.3 * u + v / sine, (0.3 * v / sine - u) / sine], -1)

    def sigma(x):
        sine = x[..., :spins].sin()
        return 0.6**0.5 * torch.cat([torch.ones_like(sine), 1 / sine], -1)

    start, end = (tensor([math.pi / 2, azimuth]).repeat_interleave(spins) for azimuth in (0, math.pi))
    return Case(torchmam.Diffusion(drift, sigma), start, end, action)


def timed_kramers(duration, bound):
    model = torchmam.Diffusion(lambda x: (x[..., 1], x[..., 0] - x[..., 0] ** 3 - x[..., 1] / 2), [0.0, 1.0])
    return Case(model, [-1, 0], [1, 0], bound, duration)


def toggle_network(*reactions, **initial):
    return torchmam.ReactionNetwork(
        ["-> u; 4/(1+v^2)", "-> v; 4/(1+u^2)", "u -> ; 1", "v -> ; 1", *reactions],
        species={"u": 1, "v": 2} | initial,
    )


def toggle(*reactions, **initial):
    model = toggle_network(*reactions, **initial)
    return Case(model, *torchmam.stable_states(model, saddles=False).values(), 0.286518)


EXACT = {f"wells-{name}": lambda name=name: landscape(name) for name in WELLS} | {
    "ring-80-up": lambda: up(models.Schlogl(gamma=4.0, sites=80), 0.1613027),
    "ring-80-down": lambda: down(models.Schlogl(gamma=4.0, sites=80), 0.2696344),
    "field-30": lambda: tilted_field(30),
    "field-60": lambda: tilted_field(60),
    "toggle": toggle,
    "toggle-fed": lambda: toggle("D -> u; 1", D=1),
    "toggle-spent": lambda: toggle("D -> E; D*u", "E <-> F; 1, 1", D=1, E=0, F=0),
}
BOUNDED = {
    f"kramers-{duration}": lambda duration=duration, bound=bound: timed_kramers(duration, bound)
    for duration, bound in ((30, 0.251883), (40, 0.250317), (50, 0.250049))
}
