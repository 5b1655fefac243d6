"""How many SBML files of a folder are read, and whether their drift is libRoadRunner's.

Each file is read as a network and as equations: with no option, and then with `ignore` if the refusal
asks for it. A network is also given `two_way` if that is the refusal's first advice. Every reading is
compared at the file's start and at up to seven points of libRoadRunner's trajectory. An error is relative
to the terms of that variable's rate, since near a steady state the rate itself is all rounding error.

    python experiments/benchmarks/biomodels.py FOLDER --cache DIR     # needs the extras sbml, benchmarks
"""

import argparse
import ast
import json
import multiprocessing
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from biomodels_reference import reference

import torchmam

TOLERANCE = 1e-8
PATIENCE = 60  # seconds for libRoadRunner, which may hang or crash
READERS = {"network": torchmam.ReactionNetwork.from_file, "equations": torchmam.Diffusion.from_file}


def store_reference(file, place):
    try:
        points = reference(file)
    except RuntimeError:
        points = []
    place.write_text(json.dumps(points))


def cached_reference(file, cache):
    place = cache / f"{file.stem}.json"
    if not place.exists():
        process = multiprocessing.Process(target=store_reference, args=(file, place))
        process.start()
        process.join(PATIENCE)
        process.kill()
        if not place.exists():
            place.write_text("[]")
    return json.loads(place.read_text())


def read(reader, file):
    """The model and the options that it needed, or `None` and the refusal."""
    options = {}
    while True:
        try:
            return reader(file, **options), options
        except torchmam.InputError as error:
            advice = re.search(r"in Python, (\w+)=(\[.*?\])", str(error))
            if not advice or advice[1] not in ("ignore", "two_way") or advice[1] in options:
                return None, str(error).removeprefix(f"{file}: ")
            options[advice[1]] = ast.literal_eval(advice[2])


def error_of(model, points):
    """The largest relative error of the initial state and of the drift, or NaN with nothing to compare."""
    if not points:
        return np.nan
    names = model.species if isinstance(model, torchmam.ReactionNetwork) else model.variables
    states, rates, scales = np.array([[point[name] for name in names] for point in points]).transpose(2, 0, 1)
    usable = np.isfinite(states).all(1, keepdims=True) & np.isfinite(rates)
    if not usable.any():
        return np.nan
    start = model._initial_state()
    start = np.zeros(len(names)) if start is None else start.numpy()
    gaps = np.concatenate(
        [start - states[0], (model.drift(torch.from_numpy(states)).numpy() - rates)[usable]]
    )
    # Below this, products of concentrations underflow, in an order that differs between programs.
    sizes = np.maximum(np.concatenate([abs(states[0]), scales[usable]]), 1e-250)
    return np.nan_to_num(abs(gaps) / sizes, nan=np.inf).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="keeps libRoadRunner's answers")
    parser.add_argument("--only", default="", help="a regular expression for the names of the files")
    arguments = parser.parse_args()
    arguments.cache.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)
    files = [file for file in sorted(arguments.folder.glob("*.xml")) if re.search(arguments.only, file.name)]
    counts, worst = Counter(), 0.0
    for file in files:
        points, needs = cached_reference(file, arguments.cache), []
        for kind, reader in READERS.items():
            model, outcome = read(reader, file)
            if model is None:
                print(f"{file.stem} {kind} refused: {outcome}")
                continue
            needs.append(outcome)
            error = error_of(model, points)
            verdict = "unchecked" if np.isnan(error) else "agrees" if error <= TOLERANCE else "DIFFERS"
            counts[f"as {kind}"] += 1
            counts[f"as {kind}, {verdict}"] += 1
            worst = np.fmax(worst, error)
            if verdict != "agrees":
                print(f"{file.stem} {kind} {verdict}: {error:.1e}")
        counts["read"] += bool(needs)
        counts["read with no option"] += {} in needs
    print(f"\n{len(files)} files; the largest error is {worst:.1e}")
    for title, count in sorted(counts.items()):
        print(f"{title:28}{count:5} {count / len(files):7.1%}")


if __name__ == "__main__":
    main()
