"""The Schlögl ring tends to a field with Dean-Kawasaki noise, as its boxes grow in number.

The hopping rate is gamma = D sites^2, with D = 12 / 40^2, and the action is divided by the number of boxes.
The paper's size takes a minute or two.
"""

import numpy as np
from _figure import GREY, UP, figure, preset, save

import torchmam

size = preset(
    quick={"sites": (6, 12), "points": (12, 24)}, paper={"sites": (5, 10, 20, 40), "points": (32, 64)}
)


def up(model):
    return torchmam.minimize_action(model, *torchmam.stable_states(model, saddles=False).values())


def centred(nucleus):
    """Positions and values, with the bump in the middle."""
    x = np.arange(len(nucleus)) / len(nucleus)
    x = (x - np.angle(nucleus.numpy() @ np.exp(2j * np.pi * x)) / (2 * np.pi) + 0.5) % 1
    return np.sort(x), nucleus[np.argsort(x)]


coarse, field = (up(torchmam.models.SchloglField(diffusivity=0.0075, points=n)) for n in size.points)
limit = (4 * field.action - coarse.action).item() / 3  # the grid's error is of second order
rings = {n: up(torchmam.models.Schlogl(sites=n, gamma=0.0075 * n**2)) for n in size.sites}
gaps = np.array([abs(ring.action.item() / n / limit - 1) for n, ring in rings.items()])
print(f"continuum action {limit:.6g}; relative distance of {size.sites} boxes: {gaps.round(5)}")

canvas, (left, right) = figure(columns=2)
left.plot(*centred(field.saddle), "k", label="field")
for n, marker in zip(size.sites[::-2], "os", strict=False):
    left.plot(*centred(rings[n].saddle), marker, markersize=4, markerfacecolor="none", label=f"{n} boxes")
left.set(xlabel="x", ylabel="critical nucleus ρ(x)", xlim=(0, 1))
sites = np.array(size.sites)
right.loglog(sites, gaps, "o", color=UP)
right.loglog(sites, gaps[-1] * (sites[-1] / sites) ** 2, "--", color=GREY, label="slope −2")
right.set(xlabel="boxes", ylabel="relative distance of the action\nfrom the continuum's")
right.set_xticks(sites, map(str, sites))
right.set_xticks([], minor=True)
for axes in (left, right):
    axes.legend(fontsize="small")
save(canvas, "schlogl_continuum")
