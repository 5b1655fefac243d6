"""True mean passage times over those of transition_rate. The ratio should tend to 1, linearly in the noise.

Left: a diffusion with no potential and with multiplicative noise, and a network of two species, by a sparse
solve of the backward equation. Right: Gillespie's method on a Schlögl ring of 4 sites and, if the folder
TORCHMAM_SBML_DIR holds it, on BioModel 233 (Wilhelm, 2009). The lines are least-squares fits through 1.
"""

import os
from pathlib import Path

import numpy as np
from _figure import DOWN, GREY, THIRD, UP, figure, preset, save

import torchmam
from problems.backward_equation import dimer_time, swirl_time
from problems.rates import dimer_rate, swirl_rate

size = preset(quick={"runs": 1000}, paper={"runs": 10000})
fig, (left, right) = figure(2, width=4.4, height=3.4)


def compare(axes, label, ink, rate, sizes, times, bars=None):
    """Draws the ratios, with the best curve through 1: a parabola if they are exact, and else a line."""
    x, ratios = 1 / (rate.action.item() * np.array(sizes)), times * rate(size=sizes).numpy()
    powers, errors = ([1, 2], np.ones_like(x)) if bars is None else ([1], bars * ratios)
    fit, (misfit,), *_ = np.linalg.lstsq(
        x[:, None] ** powers / errors[:, None], (ratios - 1) / errors, rcond=None
    )
    line = np.linspace(0, x.max(), 50)
    axes.plot(line, 1 + line[:, None] ** powers @ fit, color=ink, linewidth=0.8)
    axes.errorbar(x, ratios, None if bars is None else 1.96 * errors, fmt="o", color=ink, ms=4, label=label)
    print(f"{label}: {rate}\n  action / noise {(1 / x).round(1)}\n  ratio {ratios.round(4)}")
    print(f"  (ratio - 1) * action / noise {((ratios - 1) / x).round(3)}")
    if bars is not None:
        print(
            f"  slope {fit[0]:.2f}; chi-squared {misfit:.1f} for {len(x) - 1} degrees of freedom", flush=True
        )


def simulated(label, ink, model, start, end, sizes):
    found = torchmam.escape_times(model, start, end, size=sizes, runs=size.runs, max_time=1e7)
    bars = (found.times.std(-1) / found.mean).numpy() / size.runs**0.5
    compare(right, label, ink, torchmam.transition_rate(model, start, end), sizes, found.mean.numpy(), bars)


sizes = [12, 15, 18, 22, 26, 30]
times = np.array([swirl_time(1 / each, 80) for each in sizes])
compare(left, "diffusion", UP, swirl_rate(), sizes, times)
sizes = [100, 130, 160, 200, 250, 300]
compare(left, "network", DOWN, dimer_rate(), sizes, np.array([dimer_time(each) for each in sizes]))

ring = torchmam.models.Schlogl(sites=4, gamma=4.0, lambda0=0.5, lambda1=3.2, lambda2=3.7)
simulated("Schlögl ring", THIRD, ring, 0.2, 2.5, [8, 10, 12, 14, 16])
for file in Path(os.environ.get("TORCHMAM_SBML_DIR", ".")).glob("BIOMD0000000233*.xml"):
    simulated(
        "BioModel 233",
        "black",
        torchmam.ReactionNetwork.from_file(file),
        [6, 4.5],
        [0, 0],
        [2, 2.5, 3, 3.5, 4],
    )

for axes, title in ((left, "backward equation"), (right, "Gillespie, 95% intervals")):
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    axes.set(xlabel="noise / action", ylabel="true time / predicted time", title=title, xlim=(0, None))
    axes.legend(frameon=False, loc="upper left")
save(fig, "rate_comparison")
