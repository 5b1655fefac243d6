"""Exact simulation of the Schlögl ring against the law of mass action.

Forty sites at gamma = 4 start from a step, with 30 at the high state and 10 at the low one. The lines
solve d rho_i/dt = w+(rho_i) - w-(rho_i) + gamma (rho_{i-1} - 2 rho_i + rho_{i+1}); the dots are one run of
Gillespie's algorithm. They differ by about Omega^(-1/2).
"""

import math

import torch
from _figure import figure, preset, save
from matplotlib import colormaps

import torchmam

size = preset(quick={"omega": 4000}, paper={"omega": 160_000})
model = torchmam.models.Schlogl(gamma=4.0, sites=40)
start = torch.full((40,), 1.6, dtype=torch.float64)
start[15:25] = 0.5

run, flow = (
    torchmam.simulate(model, start, 18.0, size=omega, samples=19) for omega in (size.omega, math.inf)
)

fig, axes = figure(width=5.6)
for shade, time in enumerate((0, 1, 3, 6, 9, 18)):
    colour = colormaps["viridis"](shade / 5.6)
    axes.plot(flow.states[0, time], color=colour, label=f"t = {time}")
    axes.plot(run.states[0, time], ".", color=colour, markersize=4)
axes.set(xlabel="site", ylabel=r"$\rho$", title=rf"Gillespie (dots) at $\Omega$ = {size.omega:,}")
axes.legend(frameon=False, loc="lower right")

gap = (run.states - flow.states)[0, 1:].square().mean().sqrt()
print(
    f"{run.events:.3g} events; rms distance from mass action {gap:.2g} (Omega^-1/2 = {size.omega**-0.5:.2g})"
)
print(f"at t = 18 the mean density is {run.states[0, -1].mean():.4f}; the high state is 1.6")
save(fig, "gillespie_relaxation")
