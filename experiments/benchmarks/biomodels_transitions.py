"""The states and transitions of the multistable models in a BioModels corpus, with default settings.

    python experiments/benchmarks/biomodels_transitions.py FOLDER [NUMBER ...] [--seconds 300]

The folder holds `corpus.tar.xz` and `corpus_states.json`. Each action stands beside that along the
heteroclinic orbit, from the string method, which shares no minimiser with it and can only be higher.
"""

import argparse
import itertools
import json
import signal
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import torch

import torchmam


def read(folder, name, overrides):
    with tarfile.open(folder / "corpus.tar.xz") as corpus, tempfile.TemporaryDirectory() as scratch:
        member = next(member for member in corpus if member.name.endswith(f"{name}.xml"))
        (file := Path(scratch) / "model.xml").write_bytes(corpus.extractfile(member).read())
        return torchmam.ReactionNetwork.from_file(file, **overrides)


def limited(seconds, function, *arguments, **options):
    """Its value, or why there is none."""

    def stop(*_):
        raise KeyboardInterrupt  # which no handler for a model's own errors catches

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(seconds)
    try:
        return function(*arguments, **options)
    except KeyboardInterrupt:
        return f"not finished in {seconds} s"
    except torchmam.TorchmamError as error:
        return str(error)[:70]
    finally:
        signal.alarm(0)


def transition(model, start, end, seconds):
    began, reached = time.process_time(), [float("nan")]
    result = limited(
        seconds, torchmam.minimize_action, model, start, end, callback=lambda p: reached.extend(p.action)
    )
    spent = f"{time.process_time() - began:.0f} s"
    if isinstance(result, str):
        return f"{result}; at {reached[-1]:.7g} after {spent}"
    if result.action.isinf():
        return "impossible"
    orbit = limited(30, torchmam.string_method, model, start, end)
    bound = orbit if isinstance(orbit, str) else f"{orbit[0].action.item():.7g}"
    return f"{result.action.item():.7g} in {spent}; orbit: {bound}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("numbers", type=int, nargs="*")
    parser.add_argument("--seconds", type=int, default=300, help="for each transition")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name, facts in json.loads((given.folder / "corpus_states.json").read_text(encoding="utf-8")).items():
        if given.numbers and int(name[5:]) not in given.numbers:
            continue
        model = read(given.folder, name, facts["overrides"])
        columns = [facts["species"].index(species) for species in model.species]
        states = torch.tensor(facts["stable_states"], dtype=torch.float64)[:, columns].clamp_min(0)
        found = limited(given.seconds, torchmam.stable_states, model, saddles=False)
        if not isinstance(found, str):
            gaps = (torch.stack(list(found.values())).unsqueeze(1) - states).abs()
            worst = (gaps / (states + 1e-12 * states.max())).amax(-1).amin(0).max()
            found = f"{len(found)} states, within {worst:.0e}"
        print(f"{int(name[5:])}, {len(columns)} species: {found}", flush=True)
        for a, b in itertools.permutations(range(len(states)), 2):
            print(f"    {a} to {b}: {transition(model, states[a], states[b], given.seconds)}", flush=True)


if __name__ == "__main__":
    main()
