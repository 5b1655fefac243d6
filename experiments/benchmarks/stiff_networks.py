"""Collocation against the general method, on seeded stiff networks of 8 to 22 species.

Each is a switch that a cascade of genes reads. The cascade changes no action, so the reference is the bare
switch, solved by the general method at a finer tolerance.

    python experiments/benchmarks/stiff_networks.py [--seeds 6] [--seconds 20]    # about three minutes
"""

import argparse
import math
import statistics
import time
from unittest import mock

import torch
from biomodels_transitions import limited

import torchmam
from problems.stiff import relay, reporters, toggle
from torchmam._routes import survey


def solved(lines, way, seconds, *, general, tolerance=None):
    """The result or why there is none, and the CPU seconds."""
    model = torchmam.ReactionNetwork(lines)
    low, *_, high = torchmam.stable_states(model, saddles=False, cycles=False).values()
    model, began = torchmam.ReactionNetwork(lines), time.process_time()
    with mock.patch.object(survey, "_STIFF", math.inf if general else survey._STIFF):
        result = limited(seconds, torchmam.minimize_action, model, *(low, high)[::way], tolerance=tolerance)
    return result, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--seconds", type=int, default=20, help="for each solve")
    given, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    for seed in range(10, 10 + given.seeds):
        for switch, source in ((toggle, "A"), (relay, "X0")):
            bare, way = switch(seed), 1 - 2 * (seed % 2)
            model = torchmam.ReactionNetwork(bare)
            states = torch.stack(list(torchmam.stable_states(model, saddles=False, cycles=False).values()))
            if len(states) < 2:
                continue
            level = states[:, model.species.index(source)].mean().item()
            lines = bare + reporters(source, level, 2 + 3 * seed % 9, seed)
            exact, _ = solved(bare, way, 3 * given.seconds, general=True, tolerance=1e-6)
            (new, fast), (old, slow) = (solved(lines, way, given.seconds, general=g) for g in (False, True))
            if isinstance(new, str) or isinstance(exact, str):
                print(f"{switch.__name__} {seed}: {new}; reference: {exact}", flush=True)
                continue
            error = abs(new.action - exact.action).item()
            rows.append(
                (slow / fast, isinstance(old, str), error / exact.action.item(), error / new.error_estimate)
            )
            print(
                f"{switch.__name__} {seed}, {new.path.shape[1]} species: {new.action.item():.7g} "
                f"in {fast:.1f} s, off by {rows[-1][2]:.0e}, or {rows[-1][3]:.1f} estimates; "
                f"general: {old if isinstance(old, str) else f'{slow:.1f} s'}",
                flush=True,
            )
    ratios, failed, errors, shares = zip(*rows, strict=True)
    print(
        f"{len(rows)} solved, of which the general method fails on {sum(failed)}. Median ratio of times "
        f"{statistics.median(ratios):.1f}; worst error {max(errors):.0e}, and {max(shares):.1f} estimates"
    )


if __name__ == "__main__":
    main()
