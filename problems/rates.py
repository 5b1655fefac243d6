"""Transitions whose prefactors are known, from closed forms or from an independent computation."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchmam
from problems.backward_equation import DIMERS, swirl, swirl_variances
from torchmam import models


class Law(NamedTuple):
    model: Any
    start: Any
    end: Any
    action: float
    prefactor: float
    power: float = 0.0
    correction: Any = None


def between(model, way, *law, guesses=None):
    states = list(torchmam.stable_states(model, guesses, saddles=False).values())
    return Law(model, *states[::way], *law)


def maier_stein(beta, *law):
    return Law(models.MaierStein(beta=beta), [-1, 0], [1, 0], *law)


def fast_saddle():
    def drift(state):
        x, y = state.unbind(-1)
        return x - x**3 + 0.3 * y, -0.4 * y + 0.3 * (x**2 - 1)

    return Law(torchmam.Diffusion(drift), [-1, 0], [1, 0], 0.4948890, 0.183542)


def kramers(friction):
    def drift(state):
        q, v = state.unbind(-1)
        return v, q - q**3 - friction * v

    prefactor = (math.sqrt(friction**2 / 4 + 1) - friction / 2) / (math.pi * math.sqrt(2))
    return Law(torchmam.Diffusion(drift, [0.0, math.sqrt(2 * friction)]), [-1, 0], [1, 0], 0.25, prefactor)


def toggle():
    return torchmam.ReactionNetwork(
        ["-> u; 4/(1+v^2)", "-> v; 3.5/(1+u^2)", "u -> ; 1", "v -> ; 1"], species=["u", "v"]
    )


def sis(r):
    model = torchmam.ReactionNetwork([f"S + I -> 2 I; {r}", "I -> S; 1"], species={"S": 0.5, "I": 0.5})
    prefactor = (r - 1) ** 2 / (r * math.sqrt(2 * math.pi))
    return Law(model, [1 / r, 1 - 1 / r], [1, 0], math.log(r) - 1 + 1 / r, prefactor, -0.5)


def allen_cahn(points, length, tilt=0.0, **options):
    def drift(u, space):
        return space.laplacian(u) + u - u**3 + tilt

    return torchmam.Field(drift, points=points, length=length, sigma=2**0.5, **options)


def swirl_rate():
    def sigma(state):
        return torch.stack(swirl_variances(*state.unbind(-1)), -1).sqrt()

    model = torchmam.Diffusion(lambda state: swirl(*state.unbind(-1)), sigma)
    return torchmam.transition_rate(model, [-1, 0], [1, 0])


def dimer_rate():
    model = torchmam.ReactionNetwork(DIMERS, species=["X", "Y"])
    return torchmam.transition_rate(model, [0.2, 0.01], [2.5, 1.5625])


def rate_of(law, **options):
    return torchmam.transition_rate(*law[:3], correction=law.correction, **options)


REFERENCES = {
    "maier-stein-1": lambda: maier_stein(1.0, 0.5, 1 / math.pi),
    "maier-stein-2": lambda: maier_stein(2.0, 0.5, 0.483227),
    "maier-stein-3": lambda: maier_stein(3.0, 0.5, 0.859773),
    "maier-stein-10": lambda: maier_stein(10.0, 0.3400414, 0.809893),
    "fast-saddle": fast_saddle,
    "kramers-0.5": lambda: kramers(0.5),
    "kramers-3": lambda: kramers(3.0),
    "schlogl-up": lambda: between(models.Schlogl(sites=1), 1, 0.00727166, 0.0359674),
    "schlogl-down": lambda: between(models.Schlogl(sites=1), -1, 0.00475536, 0.0957654),
    "toggle-from-v": lambda: between(toggle(), 1, 0.0630301, 0.041386),
    "toggle-from-u": lambda: between(toggle(), -1, 0.4693626, 0.056519),
    "sis-1.5": lambda: sis(1.5),
    "sis-4": lambda: sis(4.0),
    "allen-cahn": lambda: Law(allen_cahn(32, math.pi), -1.0, 1.0, math.pi / 4, 0.723802),
    "nucleus": lambda: between(allen_cahn(60, 30.0, 0.2), 1, 0.6148150, 15.9645, -0.5, guesses=[[-1], [1]]),
}


def gradient_problem(seed, coordinates="plain"):
    """A tilted double well, coupled to wells of uneven stiffness and turned, with Eyring and Kramers' law.

    The "linear" coordinates are `y = B x`, with units that differ by up to 400. The "curved" ones are
    `y = B sinh(x)`, for which Itô's formula adds a drift of first order in the noise.
    """
    random = np.random.default_rng(seed)
    n = 2 + seed % 9
    turn = torch.tensor(np.linalg.qr(random.normal(size=(n, n)))[0])
    stiffness, bend, swell, shear = (
        torch.tensor(values)
        for values in (
            np.exp(random.uniform(-1, 2.5, n - 1)),
            random.uniform(-0.4, 0.4, n - 1),
            random.uniform(-0.5, 0.5, n - 1),
            random.uniform(-0.3, 0.3, n - 1),
        )
    )
    tilt, quartic = random.uniform(-0.2, 0.2), random.uniform(0, 0.5)

    def floor(s):
        return bend * s**2 + shear * s

    def potential(x):
        s, rest = (x @ turn).split([1, n - 1], -1)
        gap = rest - floor(s)
        walls = 0.5 * stiffness * torch.exp(swell * s) * gap**2 + quartic * gap**4
        return (s**4 / 4 - s**2 / 2 + tilt * s + walls.sum(-1, keepdim=True)).sum()

    def force(x):
        s, rest = (x @ turn).split([1, n - 1], -1)
        gap, spring = rest - floor(s), stiffness * torch.exp(swell * s)
        pull = spring * gap + 4 * quartic * gap**3
        across = (0.5 * swell * spring * gap**2 - pull * (2 * bend * s + shear)).sum(-1, keepdim=True)
        return -torch.cat([s**3 - s + tilt + across, pull], -1) @ turn.T

    roots = [scipy.optimize.brentq(lambda s: s**3 - s + tilt, a, a + 1) for a in (-1.5, -0.5, 0.5)]
    start, saddle, end = (torch.cat([s, floor(s)]) @ turn.T for s in torch.tensor(np.array(roots))[:, None])
    well, top = (
        torch.linalg.eigvalsh(torch.autograd.functional.hessian(potential, x)) for x in (start, saddle)
    )
    action = (potential(saddle) - potential(start)).item()
    prefactor = (-top[0] / (2 * math.pi) * (well.prod() / -top.prod()).sqrt()).item()
    mix = torch.tensor(np.linalg.qr(random.normal(size=(n, n)))[0] * np.exp(random.uniform(-1, 1, n)))
    mix = mix * torch.tensor(np.exp(random.uniform(-3, 3, (n, 1))))
    if coordinates == "plain":
        return Law(torchmam.Diffusion(force, 2**0.5), start, end, action, prefactor)
    back = torch.linalg.inv(mix)
    if coordinates == "linear":
        model = torchmam.Diffusion(lambda y: force(y @ back.T) @ mix.T, 2**0.5 * mix)
        return Law(model, mix @ start, mix @ end, action, prefactor)

    def drift(y):
        x = torch.asinh(y @ back.T)
        return (x.cosh() * force(x)) @ mix.T

    def sigma(y):
        return 2**0.5 * mix * torch.asinh(y @ back.T).cosh().unsqueeze(-2)

    def ito(y, theta):
        return (y * theta).sum(-1)

    return Law(
        torchmam.Diffusion(drift, sigma), mix @ start.sinh(), mix @ end.sinh(), action, prefactor, 0.0, ito
    )
