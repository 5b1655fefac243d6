"""The Ginzburg-Landau model on two sites: with more time the action falls, and H tends to zero.

The drift of x is 8 D (y - x) + x - x^3 + kappa (x^2 + y^2) / 2, with D = 0.03 and kappa = 0.26.
A few seconds.
"""

from _figure import DOWN, THIRD, UP, figure, flow, preset, save

import torchmam

size = preset(quick={"durations": (2, 10)}, paper={"durations": (2, 5, 10, 20)})
model = torchmam.models.GinzburgLandauTwoSite(diffusivity=0.03, kappa=0.26)
low, high = torchmam.stable_states(model).values()

canvas, (plane, lagrangian, hamiltonian) = figure(columns=3, width=3.4)
flow(plane, model, -1.3, 1.5)
for duration, colour in zip(size.durations, (UP, DOWN, THIRD, "#CC79A7"), strict=False):
    result = torchmam.minimize_action(model, low, high, duration=duration, tolerance=1e-8)
    path = result.path if result.path.diff().sum() < 0 else result.path.flip(-1)  # of two mirror images
    energy, share = model.hamiltonian(result.path, result.momentum), result.time / duration
    plane.plot(*path.T, color=colour)
    label = f"T = {duration}: S = {result.action:.4f}"
    lagrangian.semilogy(share, result.momentum.square().sum(-1), color=colour, label=label)
    hamiltonian.semilogy(share, energy, color=colour)
    print(f"T = {duration}: S = {result.action:.7f}, H = {energy.median():.3e} ± {energy.std():.0e}")
print(f"unbounded: S = {torchmam.minimize_action(model, low, high).action:.7f}")
lagrangian.set(xlabel="t / T", ylabel="Lagrangian", xlim=(0, 1))
hamiltonian.set(xlabel="t / T", ylabel="H", xlim=(0, 1))
canvas.legend(loc="outside upper center", ncols=4, frameon=False)
save(canvas, "two_site_durations")
