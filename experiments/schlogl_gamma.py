"""The Schlögl ring: hopping alone changes the stable phase.

Each of 40 boxes has births at 0.8 + 3.1 x^2 and deaths at 2.9 x + x^3; molecules hop at rate gamma.
A smaller ring keeps gamma / sites^2. The paper's size takes a few minutes.
"""

import numpy as np
from _figure import DOWN, UP, figure, preset, save

import torchmam

size = preset(quick={"sites": 12, "values": 7}, paper={"sites": 40, "values": 37})
model, unit = torchmam.models.Schlogl(sites=size.sites), (size.sites / 40) ** 2
gammas = unit * np.linspace(2, 20, size.values)
found = torchmam.scan(model, {"gamma": gammas})
crossing = torchmam.critical_value(model, "gamma", (2 * unit, 8 * unit))
print(found, crossing, sep="\n")

canvas, axes = figure(width=5.6, height=3.8)
for way, (name, colour) in enumerate((("up, from ρ₋", UP), ("down, from ρ₊", DOWN))):
    action, flat = found.action[:, way].numpy(), (found.saddle[:, way].std(-1) < 1e-4).numpy()
    axes.plot(gammas, action, "o-", color=colour, markersize=4, label=name)
    axes.plot(gammas[flat], action[flat], "o", color=colour, markersize=4, markerfacecolor="white")
    print(f"{name}: the nucleus is flat from gamma = {gammas[flat].min(initial=np.inf):g}")
axes.plot([], [], "ko", markersize=4, markerfacecolor="white", label="flat nucleus")
axes.axvline(crossing.value, color="k", linestyle="--", linewidth=0.9, label=f"γ = {crossing.value:.4f}")
axes.set(xlabel="hopping rate γ", ylabel="action")
axes.legend(fontsize="small", loc="lower right")
save(canvas, "schlogl_gamma")
