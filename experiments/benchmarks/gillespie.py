"""torchmam's numba kernel against rebop, on one thread and on the same jump processes.

Each line gives the best of three runs. The means of the first species show that both simulate the same
thing. rebop gets its mass-action form wherever it applies, and its sparse mode where that is faster.

    python experiments/benchmarks/gillespie.py     # under a minute; needs the extras simulation, benchmarks
"""

import time
from pathlib import Path

import numpy as np
import rebop
import torch

import torchmam

SAMPLES = 101


def schlogl(sites, omega=4000, gamma=4.0):
    rival = rebop.Gillespie()
    names = [f"X{site}" for site in range(sites)]
    for site, x in enumerate(names):
        rival.add_reaction(0.8 * omega, [], [x], 2.9)
        rival.add_reaction(3.1 / omega, [x, x], [x, x, x], 1 / omega**2)
        if sites > 1:
            rival.add_reaction(gamma, [x], [names[site - 1]], gamma)
    return torchmam.models.Schlogl(sites=sites, gamma=gamma), rival, dict.fromkeys(names, 1.6), omega


def toggle(omega=100):
    rival = rebop.Gillespie()
    rival.add_reaction(f"{omega} * 156 / (1 + (v / {omega}) ^ 3)", [], ["u"])
    rival.add_reaction(f"{omega} * 30 / (1 + u / {omega})", [], ["v"])
    rival.add_reaction(1.0, ["u"], [])
    rival.add_reaction(1.0, ["v"], [])
    model = torchmam.ReactionNetwork.from_file(Path(__file__).parents[2] / "examples/files/toggle.yaml")
    return model, rival, {"u": 155.0, "v": 0.2}, omega


def best_of_three(run):
    timings = []
    for _ in range(3):
        began = time.process_time()
        value = run()
        timings.append(time.process_time() - began)
    return min(timings), value


def compare(name, case, duration):
    model, rival, start, omega = case
    counts = {species: round(omega * value) for species, value in start.items()}
    ours, runs = best_of_three(
        lambda: torchmam.simulate(model, list(start.values()), duration, size=omega, samples=SAMPLES)
    )
    theirs, data = min(
        (
            best_of_three(
                lambda sparse=sparse: rival.run(counts, duration, SAMPLES - 1, rng=0, sparse=sparse)
            )
            for sparse in ((False, True) if len(start) < 10 else (True,))
        ),
        key=lambda timed: timed[0],
    )
    means = runs.states[0, :, 0].mean(), np.mean(data[next(iter(start))].values) / omega
    print(
        f"{name:18} numba {1e9 * ours / runs.events:5.0f} ns/event, rebop {1e9 * theirs / runs.events:5.0f}: "
        f"ratio {theirs / ours:5.2f}   means {means[0]:.4g}, {means[1]:.4g}"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    compare("Schlögl, 1 site", schlogl(1), 100.0)
    compare("Schlögl, 40 sites", schlogl(40), 0.2)
    compare("Schlögl, 200 sites", schlogl(200), 0.01)
    compare("toggle switch", toggle(), 100.0)
