"""Allen-Cahn between walls: u_t = u_xx + u - u^3 + sqrt(2 eps) noise, for 0 < x < 5.

The field flips from -1 to 1 by a front that enters at one wall. The drift is minus the gradient of
F = ∫ u_x^2 / 2 + (1 - u^2)^2 / 4 dx, so the action must equal F(nucleus) - F(start).

Runs in about 4 s on one core.
"""

import math

import torchmam

POINTS, LENGTH = 64, 5.0


def drift(u, space):
    return space.laplacian(u) + u - u**3


def free_energy(u):
    dx = LENGTH / POINTS
    return ((u.diff() / dx).square().sum() / 2 + (1 - u**2).square().sum() / 4) * dx


model = torchmam.Field(drift, points=POINTS, length=LENGTH, boundary="neumann", sigma=math.sqrt(2))
result = torchmam.minimize_action(model, -1.0, 1.0)
barrier = free_energy(result.saddle) - free_energy(result.path[0])

print(f"action              {result.action:.6f} ± {result.error_estimate:.0e}")
print(f"free-energy barrier {barrier:.6f}")
