"""Error against CPU time: the default solver, GDA alone, plain NumPy, and collocation in CasADi.

Every ratio comes from this one run, on one thread. Times leave out imports and first calls.

    python experiments/benchmarks/speed.py [--out docs/figures]    # about six minutes
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import collocation
import torch
from matplotlib.figure import Figure

import torchmam
from problems import numpy_baseline
from torchmam import models

Curve = list[tuple[float, float]]  # seconds and relative error
EQUAL = 1e-5  # the accuracy at which the times are compared
FINEST = 3e-7  # the references have seven digits, so smaller errors count as this


class Case(NamedTuple):
    model: object
    action: float
    hamiltonian: collocation.Hamiltonian
    meshes: list[tuple[float, int, int]]  # duration, intervals and degree: the cheapest that we found
    baseline: str | None
    repeats: int


CASES = {
    "Schlögl ring, γ = 4": Case(
        models.Schlogl(gamma=4.0),
        0.1612858,
        collocation.schlogl,
        [(120, 12, 3), (160, 20, 5), (160, 40, 4), (170, 40, 5)],
        "schlogl",
        1,
    ),
    "Ginzburg-Landau": Case(
        models.GinzburgLandau(),
        0.0696455,
        collocation.ginzburg_landau,
        [(30, 12, 4), (40, 20, 5), (64, 24, 5)],
        "ginzburg_landau",
        1,
    ),
    "Maier-Stein, β = 10": Case(
        models.MaierStein(beta=10.0),
        0.34004140,
        collocation.maier_stein,
        [(15, 10, 3), (20, 10, 4), (20, 10, 5), (25, 12, 6), (30, 24, 6)],
        None,
        9,
    ),
}


def timed(run: Callable[[], float], exact: float, repeats: int) -> tuple[float, float]:
    """The median time, and the error."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        action = run()
        times.append(time.process_time() - began)
    return sorted(times)[repeats // 2], abs(action / exact - 1)


def measure(case: Case) -> dict[str, Curve]:
    low, high = torchmam.stable_states(case.model, saddles=False).values()
    guess = collocation.nucleating(low.numpy(), high.numpy()) if case.baseline else collocation.arched

    def ours(solver: str, tolerance: float) -> float:
        model = case.model.with_parameters()  # a copy, which has no graph of its flow yet
        return torchmam.minimize_action(model, low, high, solver=solver, tolerance=tolerance).action.item()

    def theirs(*mesh: float) -> float:
        return collocation.solve(case.hamiltonian, guess, *mesh)

    ours("newton", 1e-2)
    collocation.solve(collocation.maier_stein, collocation.arched, 15, 10, 3)
    repeats = max(case.repeats, 3)
    curves = {
        "default": [timed(partial(ours, "newton", tol), case.action, repeats) for tol in (1e-2, 1e-3, EQUAL)],
        "GDA alone": [timed(partial(ours, "gda", tol), case.action, 1) for tol in (1e-2, 1e-3)],
        "CasADi, IPOPT": [timed(partial(theirs, *mesh), case.action, case.repeats) for mesh in case.meshes],
    }
    if case.baseline:
        trace = numpy_baseline.trace(case.baseline)
        curves["plain NumPy"] = [(seconds, abs(action / case.action - 1)) for seconds, action in trace]
        plain = numpy_baseline.seconds_to(trace, case.action, 1e-2)
        print(
            f"  plain NumPy to 1e-2: {plain:.3g} s, {plain / curves['default'][-1][0]:.0f} times the default"
        )
    return curves


def report(curves: dict[str, Curve]) -> None:
    for name in ("default", "GDA alone", "CasADi, IPOPT"):
        print(f"  {name}: " + ", ".join(f"{error:.1e} in {seconds:.3g} s" for seconds, error in curves[name]))
    default, rival = curves["default"][-1], curves["CasADi, IPOPT"]
    enough = [
        min((point for point in rival if point[1] <= level), default=rival[-1]) for level in (EQUAL, FINEST)
    ]
    for seconds, error in dict.fromkeys(enough):
        print(f"  CasADi to {error:.1e}: {seconds / default[0]:.2f} times the default", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("outputs/figures"))
    out = parser.parse_args().out
    torch.set_num_threads(1)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = figure.subplots(1, len(CASES), sharex=True, sharey=True)
    for axes, (title, case) in zip(panels, CASES.items(), strict=True):
        print(title)
        curves = measure(case)
        report(curves)
        for (name, curve), style in zip(curves.items(), ("C0o", "C2s", "C1^", "k-"), strict=False):
            axes.loglog([t for t, _ in curve], [max(e, FINEST) for _, e in curve], style, label=name, lw=1)
        axes.axhline(EQUAL, color="0.8", zorder=0)
        axes.set(title=title, xlabel="CPU time (s)", xlim=(0.02, 200), ylim=(1.5e-7, 10))
    panels[0].set(ylabel="relative error of the action")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), frameon=False, loc="upper right")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "error_against_time.png", dpi=110)


if __name__ == "__main__":
    main()
