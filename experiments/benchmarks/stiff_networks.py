"""The time of collocation against the general method's, on seeded stiff networks of 8 to 22 species.

Each is a switch that a cascade of genes reads. `python -m validation stiff` has their errors.

    python experiments/benchmarks/stiff_networks.py [--seeds 6] [--seconds 20]
"""

import argparse
import math
import signal
import statistics
import time
from unittest import mock

import torch

import torchmam
from problems.stiff import relay, reporters, toggle
from torchmam._routes import survey


def limited(seconds, function, *arguments):
    """Its value, or why there is none."""

    def stop(*_):
        raise KeyboardInterrupt  # which no handler for a model's own errors catches

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        return function(*arguments)
    except KeyboardInterrupt:
        return f"not finished in {seconds} s"
    except torchmam.TorchmamError as error:
        return str(error)[:70]
    finally:
        signal.alarm(0)


def solved(lines, way, seconds, *, general):
    """The result or why there is none, and the CPU seconds."""
    model = torchmam.ReactionNetwork(lines)
    low, *_, high = torchmam.stable_states(model, saddles=False, cycles=False).values()
    model, began = torchmam.ReactionNetwork(lines), time.process_time()
    with mock.patch.object(survey, "_STIFF", math.inf if general else survey._STIFF):
        result = limited(seconds, torchmam.minimize_action, model, *(low, high)[::way])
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
            (new, fast), (old, slow) = (solved(lines, way, given.seconds, general=g) for g in (False, True))
            if isinstance(new, str):
                print(f"{switch.__name__} {seed}: {new}", flush=True)
                continue
            rows.append((slow / fast, isinstance(old, str)))
            print(
                f"{switch.__name__} {seed}, {new.path.shape[1]} species: {fast:.1f} s; "
                f"general: {old if isinstance(old, str) else f'{slow:.1f} s'}",
                flush=True,
            )
    ratios, failed = zip(*rows, strict=True)
    print(
        f"{len(rows)} solved, of which the general method fails on {sum(failed)}. Median ratio of times "
        f"{statistics.median(ratios):.1f}"
    )


if __name__ == "__main__":
    main()
