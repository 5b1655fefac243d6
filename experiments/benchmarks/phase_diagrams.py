"""What scans and boundaries cost, in cold solves of both directions timed in the same run.

    python experiments/benchmarks/phase_diagrams.py [scan] [gamma] [h] [line]

The cold solves are made at the very points that the analysis returns, each as one batch of two with default
settings, so they also check its actions. Times are CPU seconds. All four parts take several minutes.
"""

import sys
import time

import numpy as np

import torchmam
from torchmam import models


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def cold(model, **values):
    """Both actions, and the time that they take."""
    model = model.with_parameters(**values)
    low, high = torchmam.stable_states(model, saddles=False).values()
    results, seconds = timed(lambda: torchmam.minimize_action(model, [low, high], [high, low], check=False))
    for result in results:
        if not result.converged:
            print(f"  a cold solve at {values} {result.message}")
    return results.action.numpy(), seconds


def scan():
    model, betas = models.MaierStein(), np.linspace(1, 10, 64)
    found, seconds = timed(torchmam.scan, model, {"beta": betas})
    actions, each = zip(*(cold(model, beta=beta) for beta in betas), strict=True)
    print(f"{found}: {seconds:.2f} s, {sum(each) / seconds:.1f} times cheaper than single solves")
    print(f"  largest relative difference from them {np.abs(found.action.numpy() / actions - 1).max():.1e}")


def critical(model, parameter, *ranges):
    for bounds in ranges:
        found, seconds = timed(torchmam.critical_value, model, parameter, bounds)
        unit = cold(model, **{parameter: found.value})[1]
        print(f"{found} in {bounds}: {seconds:.1f} s, {seconds / unit:.1f} cold solves")


def line():
    model, kappas = models.GinzburgLandau(), np.linspace(-1, 1, 21)
    found, seconds = timed(torchmam.transition_line, model, "h", (-1, 1), "kappa", kappas)
    h = found.critical.numpy()
    actions, each = zip(*(cold(model, kappa=k, h=v) for k, v in zip(kappas, h, strict=True)), strict=True)
    print(f"{found}: {seconds:.0f} s, {seconds / np.median(each):.1f} cold solves (their median)")
    print(f"  h_c(1) = {h[-1]:.6f}; largest |h_c(kappa) + h_c(-kappa)| {np.abs(h + h[::-1]).max():.1e}")
    difference = np.abs(found.action.numpy()[:, None] / actions - 1).max()
    print(f"  largest error estimate {found.error_estimate.max():.1e}; barriers differ by {difference:.1e}")


PARTS = {
    "scan": scan,
    "gamma": lambda: critical(models.Schlogl(), "gamma", (4, 6), (2, 12)),
    "h": lambda: critical(models.GinzburgLandau(kappa=1.0), "h", (-1, 0)),
    "line": line,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    torchmam.scan(models.Toy(), {"nu": np.linspace(0, 1, 32)})  # a first large batch loads parts of torch
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
