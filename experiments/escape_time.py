"""The mean escape time of the Schlögl ring against Omega, beside the law, in which nothing is fitted.

The paper's preset leaves the high state of 40 sites close to its spinodal. One escape then takes around
10^10 events, so it is for a machine with many cores. The quick preset leaves the low state of 4 sites, at
rates whose barrier takes far fewer molecules to see.
"""

from _figure import DOWN, GREY, figure, preset, save

import torchmam

size = preset(
    quick={
        "model": {"sites": 4, "gamma": 4.0, "lambda0": 0.5, "lambda1": 3.2, "lambda2": 3.7},
        "ends": ("low", "high"),
        "omegas": [8, 10, 12, 14, 16],
        "runs": 200,
    },
    paper={
        "model": {"sites": 40, "gamma": 20.0, "lambda0": 0.728},
        "ends": ("high", "low"),
        "omegas": [2000, 3000, 4000, 5000],
        "runs": 50,
    },
)
model = torchmam.models.Schlogl(**size.model)
states = torchmam.stable_states(model, saddles=False)
start, end = (states[name] for name in size.ends)

rate = torchmam.transition_rate(model, start, end)
found = torchmam.escape_times(model, start, end, size=size.omegas, runs=size.runs, max_time=1e5)

fig, axes = figure(width=4.6)
bars = (found.interval - found.mean[:, None]).abs().T
axes.errorbar(
    found.size, found.mean, bars, fmt="o", color=DOWN, markersize=4, label="Gillespie, 95% intervals"
)
axes.plot(
    found.size, rate.waiting_time(size=found.size), "--", color=GREY, label="transition_rate, with no fit"
)
axes.set(xlabel=r"$\Omega$", ylabel="mean escape time", yscale="log")
axes.legend(frameon=False)

low, high = found.slope_interval
print(f"{rate}\nsimulated over predicted: {(found.mean * rate(size=found.size)).numpy().round(2)}")
print(f"action {rate.action:.6g}; slope {found.slope:.4g}, 95% interval {low:.4g} to {high:.4g}")
print(f"{found.escaped.sum()} of {found.escaped.numel()} runs escaped, in {found.events:.3g} events")
save(fig, "escape_time")
