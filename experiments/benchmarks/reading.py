"""The time and memory that reading takes, for a usual file and for one ten times as large.

The model is a chain of enzymes, with two reactions and four parameters to each species. The time is that
of the best of five readings, each with a first drift. The memory is the peak of Python and NumPy.

    python experiments/benchmarks/reading.py     # about a minute; needs the extra sbml
"""

import tempfile
import time
import tracemalloc
import zipfile
from pathlib import Path

import antimony

from torchmam import Diffusion, ReactionNetwork

USUAL = 50  # species; nine in ten curated BioModels files have fewer


def write_files(folder, count):
    pairs = [(i, (i + 1) % count) for i in range(count)]
    laws = [f"V{i}*(X{i} - X{j}/2)/(K{i} + X{i} + X{j}^n{i})" for i, j in pairs]
    values = {f"{name}{i}": 1.5 + i / count for i in range(count) for name in "VKnd"}
    lines = [f"X{i} -> X{j}; {law}" for (i, j), law in zip(pairs, laws, strict=True)]
    lines += [f"X{i} -> ; d{i}*X{i}" for i in range(count)]
    parameters = "parameters:\n" + "".join(f"  {name}: {value}\n" for name, value in values.items())
    (folder / "network.yaml").write_text(parameters + "reactions:\n" + "".join(f"  - {x}\n" for x in lines))
    drift = "".join(f"  X{i}: {laws[i - 1]} - {laws[i]} - d{i}*X{i}\n" for i in range(count))
    (folder / "diffusion.yaml").write_text(f"{parameters}drift:\n{drift}")
    values |= {f"X{i}": 1 for i in range(count)}
    text = "\n".join([*lines, *(f"{name} = {value}" for name, value in values.items())])
    (folder / "model.ant").write_text(text)
    antimony.loadAntimonyString(text)
    (folder / "model.xml").write_text(antimony.getSBMLString(antimony.getMainModuleName()))
    with zipfile.ZipFile(folder / "model.omex", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(folder / "model.xml", "model.xml")


def cost(kind, file, count):
    def read():
        began = time.perf_counter()
        kind.from_file(file).drift([1.0] * count)
        return time.perf_counter() - began

    seconds = min(read() for _ in range(5))
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6, file.stat().st_size


CASES = [(ReactionNetwork, name) for name in ("network.yaml", "model.xml", "model.omex", "model.ant")]
CASES += [(Diffusion, "diffusion.yaml"), (Diffusion, "model.xml")]

if __name__ == "__main__":
    costs = []
    for count in (USUAL, 10 * USUAL):
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), count)
            costs.append([cost(kind, Path(folder) / name, count) for kind, name in CASES])
    for (kind, name), (t, m, size), (longer, more, larger) in zip(CASES, *costs, strict=True):
        print(
            f"{kind.__name__:16}{name:15}file {larger / size:4.1f}x  "
            f"{t:5.2f} s to {longer:5.2f} s ({longer / t:4.1f}x)  "
            f"{m:5.1f} MB to {more:5.1f} MB ({more / m:4.1f}x)"
        )
