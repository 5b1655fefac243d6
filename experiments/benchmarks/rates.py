"""How accurate and how dear are prefactors? Each part prints a table.

    python experiments/benchmarks/rates.py references gradient cost

`references` are the known laws of the tests. `gradient` is Eyring and Kramers' law on 100 seeded problems,
each in three systems of coordinates. `cost` is the CPU time of a rate, path included, over that of its path.
"""

import argparse
import time

import numpy as np

import torchmam
from problems.rates import REFERENCES, allen_cahn, between, gradient_problem, rate_of
from torchmam import models


def references(_):
    for name, build in REFERENCES.items():
        rate = rate_of(law := build())
        error = rate.prefactor / law.prefactor - 1
        print(f"{name:16} {rate.prefactor:10.6g}  off by {error:8.1e}  estimate {rate.error_estimate:.1e}")


def gradient(arguments):
    for coordinates in ("plain", "linear", "curved"):
        laws = (gradient_problem(arguments.seed + index, coordinates) for index in range(arguments.count))
        rates = [(rate_of(law, check=False), law.prefactor) for law in laws]
        errors = np.array([abs(rate.prefactor.item() / exact - 1) for rate, exact in rates])
        ratios = errors / [rate.error_estimate for rate, _ in rates]
        print(
            f"{coordinates:7} {sum(rate.converged for rate, _ in rates)} of {len(rates)} converged; largest "
            f"error {errors.max():.1e}; largest error over estimate {ratios.max():.2f}",
            flush=True,
        )


def cost(arguments):
    def ring(sites):
        return lambda: between(models.Schlogl(gamma=4.0, sites=sites), 1, None, None)

    cases = {name: REFERENCES[name] for name in ("schlogl-up", "maier-stein-10", "toggle-from-u", "sis-4")}
    cases |= {"gradient, 10": lambda: gradient_problem(8), "allen-cahn, 32": REFERENCES["allen-cahn"]}
    cases["ginzburg-landau, 64"] = lambda: between(models.GinzburgLandau(), 1, None, None)
    cases["nucleus, 100"] = lambda: between(allen_cahn(100, 50.0, 0.2), 1, None, None, guesses=[[-1], [1]])
    cases |= {f"ring, {sites}": ring(sites) for sites in arguments.sites}
    rate_of(REFERENCES["allen-cahn"]())  # torch loads some of its code on first use
    for name, build in cases.items():
        seconds = []
        for function in (torchmam.minimize_action, torchmam.transition_rate):
            law = build()  # a new model, whose saddles are not known yet
            began = time.process_time()
            function(*law[:3])
            seconds.append(time.process_time() - began)
        path, rate = seconds
        print(f"{name:20} path {path:6.2f} s  rate {rate:6.2f} s  ratio {rate / path:.2f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, gradient, cost)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--seed", type=int, default=1000, help="of the first gradient problem")
    parser.add_argument("--count", type=int, default=100, help="of gradient problems")
    parser.add_argument("--sites", type=int, nargs="+", default=[40, 100], help="of the Schlögl rings")
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given)
