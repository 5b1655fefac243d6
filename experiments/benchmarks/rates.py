"""How dear are prefactors? The CPU time of a rate, path included, over that of its path.

python experiments/benchmarks/rates.py [--sites 40 100 400]
"""

import argparse
import time

import torchmam
from problems.rates import REFERENCES, allen_cahn, between, gradient_problem, rate_of
from torchmam import models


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
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sites", type=int, nargs="+", default=[40, 100], help="of the Schlögl rings")
    cost(parser.parse_args())
