"""Ginzburg-Landau with an active term, on the unit ring:

    rho_t = D rho_xx + rho - rho^3 + h + kappa |rho_x|^2 + sqrt(2 eps) noise

This is the variant proposed by Zakine and Vanden-Eijnden, Phys. Rev. X 13, 041044 (2023). The kappa term
leaves the uniform states alone, but pushes on the interfaces of a nucleus, and no free energy gives it.
At h = -0.05 it makes the high phase the stable one, although h favours the low phase.

Runs in about 5 s on one core.
"""

import math

import torchmam


def drift(rho, space, diffusivity, h, kappa):
    return diffusivity * space.laplacian(rho) + rho - rho**3 + h + kappa * space.gradient_squared(rho)


parameters = {"diffusivity": 0.005, "h": -0.05, "kappa": 0.003}
model = torchmam.Field(drift, points=64, sigma=math.sqrt(2), parameters=parameters)
low, high = torchmam.stable_states(model, [[-1.0], [1.0]], saddles=False).values()

up, down = torchmam.minimize_action(model, [low, high], [high, low])

print(f"low to high {up.action:.6f} ± {up.error_estimate:.0e}")
print(f"high to low {down.action:.6f} ± {down.error_estimate:.0e}")
print("the stable phase is", "high" if up.action < down.action else "low")
