"""The Schlögl model in one box: its exact distribution tends to exp(-Omega V), and not to exp(-Omega U).

P(n) is the product of W+(i - 1) / W-(i) up to n. U is the potential of the law of mass action, which
prefers the wrong state. A few seconds.
"""

import numpy as np
from _figure import GREY, figure, preset, save

import torchmam

size = preset(quick={"omegas": (100, 1000)}, paper={"omegas": (100, 300, 1000, 10_000)})
x = np.linspace(0.25, 2.0, 351)
landscape = torchmam.quasipotential(torchmam.models.Schlogl(sites=1), x).value.numpy()
naive = np.polynomial.Polynomial([-0.8, 2.9, -3.1, 1]).integ(lbnd=0.5)

canvas, axes = figure(width=5.6, height=3.8)
for omega, colour in zip(size.omegas, ("#F0C020", "#E69F00", "#D55E00", "#56B4E9"), strict=False):
    n = np.arange(1.0, 2 * omega + 1)
    births = 0.8 * omega + 3.1 * (n - 1) * (n - 2) / omega  # W+(n - 1)
    deaths = 2.9 * n + n * (n - 1) * (n - 2) / omega**2
    exact = np.interp(x, n / omega, np.log(deaths / births).cumsum() / omega)
    exact -= np.interp(0.5, x, exact)
    axes.plot(x, 1e3 * exact, color=colour, linewidth=2, label=f"−ln P / Ω, Ω = {omega}")
    print(f"Omega = {omega}: largest distance from V {np.abs(exact - landscape).max():.1e}")
axes.plot(x, 1e3 * landscape, "k", linewidth=1, label="quasipotential V")
axes.plot(x, 1e3 * naive(x), "--", color=GREY, label="mass-action potential U")
axes.set(xlabel="ρ", ylabel="1000 × potential, from ρ = 0.5", xlim=(0.25, 2.0), ylim=(-15, 40))
axes.legend(fontsize="small", ncols=2, loc="upper center")
print(f"V(1.6) - V(0.5) = {np.interp(1.6, x, landscape):.7f}; U(1.6) - U(0.5) = {naive(1.6):.7f}")
save(canvas, "schlogl_distribution")
