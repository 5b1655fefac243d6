"""What the figure scripts share: the choice of size, the style, and saving."""

import argparse
import functools
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import torch
from matplotlib.figure import Figure
from PIL import Image

import torchmam

UP, DOWN, THIRD, GREY = "#D55E00", "#0072B2", "#009E73", "#777777"


@functools.cache
def _arguments():
    parser = argparse.ArgumentParser(
        description=sys.modules["__main__"].__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("preset", nargs="?", choices=["quick", "paper"], default="quick")
    parser.add_argument("--out", type=Path, default=Path("outputs/figures"), help="where the figure goes")
    return parser.parse_args()


def preset(*, quick, paper):
    """The sizes that the command line asks for, as attributes."""
    return SimpleNamespace(**(paper if _arguments().preset == "paper" else quick))


def figure(columns=1, rows=1, *, width=4.0, height=3.2, **options):
    """A figure and its axes, with each panel `width` by `height` inches."""
    canvas = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return canvas, canvas.subplots(rows, columns, **options)


def save(canvas, name):
    """Write `name.png` with a palette of 256 colours, which makes it a third of the size."""
    path = _arguments().out / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=10)
    small.save(path, optimize=True)
    print(f"wrote {path} after {time.process_time():.0f} s of CPU time")


def flow(axes, model, low, high):
    """The streamlines of a model of two variables, over the square from `low` to `high`."""
    line = torch.linspace(low, high, 60, dtype=torch.float64)
    u, v = model.drift(torch.stack(torch.meshgrid(line, line, indexing="xy"), -1)).numpy().transpose(2, 0, 1)
    axes.streamplot(line.numpy(), line.numpy(), u, v, color="0.7", linewidth=0.5, arrowsize=0.7)
    axes.set(xlabel="x", ylabel="y", xlim=(low, high), ylim=(low, high), aspect="equal")
    states = torchmam.stable_states(model)
    axes.plot(*torch.stack(list(states.values())).T, "ko", zorder=5)
    axes.plot(*states.saddles.T, "ks", markerfacecolor="white", markersize=5, zorder=5)


def show(results):
    """Print the action of each named result."""
    for name, result in results.items():
        print(f"{name}: {result.action.item():.7g} ± {result.error_estimate:.0e}")
