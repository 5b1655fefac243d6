"""True mean passage times over those of transition_rate, against the noise. The ratio should tend to 1 linearly.

Left: a diffusion with no potential and with multiplicative noise, and a network of two species, by a sparse
solve of the backward equation. Right: Gillespie's method on a Schlögl ring of 4 sites and, if TORCHMAM_SBML_DIR
holds it, on BioModel 233 (Wilhelm, 2009). The lines are least-squares fits whose intercept is free.
"""

import os
import sys
from pathlib import Path

import numpy as np
from _figure import DOWN, GREY, THIRD, UP, figure, preset, save

import torchmam

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from backward_equation import dimer_time, swirl_time
from rate_problems import dimer_rate, swirl_rate

size = preset(quick={"runs": 400}, paper={"runs": 10000})
fig, (left, right) = figure(2, width=4.4, height=3.4)


def compare(axes, label, ink, rate, sizes, times, bars=None):
    """Draws the ratios, and prints the fit of their logarithms: a parabola if exact, and else a line."""
    x, ratios = 1 / (rate.action.item() * np.array(sizes)), times * rate(size=sizes).numpy()
    weights = None if bars is None else 1 / bars
    fit, spread = np.polyfit(x, np.log(ratios), 2 if bars is None else 1, w=weights, cov="unscaled")
    line = np.linspace(0, x.max(), 50)
    axes.plot(line, np.exp(np.polyval(fit, line)), color=ink, linewidth=0.8)
    axes.errorbar(
        x, ratios, None if bars is None else 1.96 * bars * ratios, fmt="o", color=ink, ms=4, label=label
    )
    print(f"{label}: {rate}\n  size * action {(1 / x).round(1)}\n  ratio {ratios.round(4)}")
    print(f"  (ratio - 1) * size * action {((ratios - 1) / x).round(3)}")
    error = "" if bars is None else f" ± {1.96 * spread[-1, -1] ** 0.5:.3f} (95%)"
    print(f"  at zero noise {np.exp(fit[-1]):.4f}{error}", flush=True)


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
        "BioModel 233", "black", torchmam.ReactionNetwork.from_file(file), [6, 4.5], [0, 0], [2, 3, 4, 5]
    )

for axes, title in ((left, "backward equation"), (right, "Gillespie, 95% intervals")):
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    axes.set(xlabel="noise / action", ylabel="true time / predicted time", title=title, xlim=(0, None))
    axes.legend(frameon=False)
save(fig, "rate_comparison")
