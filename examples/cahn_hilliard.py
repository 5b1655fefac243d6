"""Cahn-Hilliard between walls: u_t = (u^3 - u - u_xx)_xx + sqrt(2 eps) (noise)_x, for 0 < x < 12.

Drift and noise both conserve the mean of u, here -0.6. The mixed state is metastable, and noise gathers
a drop at a wall. With F = ∫ u_x^2 / 2 + (1 - u^2)^2 / 4 dx, the action must equal F(nucleus) - F(start).

Runs in about 2 s on one core.
"""

import math

import torch

import torchmam

POINTS, LENGTH, MEAN = 32, 12.0, -0.6


def drift(u, space):
    return space.laplacian(u**3 - u - space.laplacian(u))


def free_energy(u):
    dx = LENGTH / POINTS
    return ((u.diff() / dx).square().sum() / 2 + (1 - u**2).square().sum() / 4) * dx


model = torchmam.Field(
    drift, points=POINTS, length=LENGTH, boundary="neumann", sigma=math.sqrt(2), conserved=True
)
(x,) = model.coordinates
front = torch.tanh(2.4 - x)
guesses = {"mixed": torch.full_like(x, MEAN), "drop": front - front.mean() + MEAN}
states = torchmam.stable_states(model, guesses, saddles=False)

result = torchmam.minimize_action(model, states["mixed"], states["drop"])
barrier = free_energy(result.saddle) - free_energy(states["mixed"])

print(f"action              {result.action:.8f} ± {result.error_estimate:.0e}")
print(f"free-energy barrier {barrier:.8f}")
