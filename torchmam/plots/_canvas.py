"""What all figures share: their size and colours, and the names of things."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchmam._errors import InputError
from torchmam.models._base import Model
from torchmam.models._grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct in print and to colour-blind readers.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STATE: dict[str, Any] = {"marker": "o", "color": "black", "linestyle": "", "zorder": 5, "clip_on": False}
SADDLE: dict[str, Any] = STATE | {"marker": "s", "markerfacecolor": "white"}
MARK: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}

_LETTERS = "alpha beta gamma delta epsilon zeta eta kappa lambda mu nu rho sigma tau omega"
_GREEK = dict(zip(_LETTERS.split(), "αβγδεζηκλμνρστω", strict=True))
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_UNLABELLED = re.compile(r"_(child|container|line|collection)\d+|_nolegend_|")  # Matplotlib's own labels
_LOG_RANGE = 100.0  # concentrations that span more than this factor are drawn on a logarithmic axis


def new_figure(width: float, height: float) -> Figure:
    """A figure, in inches, that needs no screen and that pyplot does not keep alive."""
    from torchmam.plots._figure import InlineFigure  # takes a second, so only those who draw pay for it

    return InlineFigure(figsize=(width, height), dpi=150, layout="constrained")


def expect(value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"this figure takes a torchmam.{kind.__name__}, not a {type(value).__name__}")


def symbol(name: str) -> str:
    """A parameter as a paper prints it: `lambda0` is λ₀."""
    stem = name.rstrip("0123456789")
    return _GREEK[stem] + name[len(stem) :].translate(_SUBSCRIPTS) if stem in _GREEK else literal(name)


def literal(name: str) -> str:
    """A name that Matplotlib will not take for mathematics."""
    return name.replace("$", r"\$")


def caption(key: Any) -> str:
    """The label of a result: the names of its ends, or the user's own text, which may hold mathematics."""
    from matplotlib.mathtext import MathTextParser

    if isinstance(key, tuple):
        return literal(" → ".join(map(str, key)))
    try:
        if "$" in str(key):
            MathTextParser("path").parse(str(key))
    except ValueError:
        return literal(str(key))
    return str(key)


def dashes(index: int) -> Any:
    """The style of one of several curves. Each lets those before it show through, as equal actions must."""
    return ("-", (0, (4, 3)), (0, (1, 2)), (2, (2, 7)))[index % 4]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def legend(axes: Axes, *, on: Figure | None = None, **options: Any) -> None:
    """A legend with each label once, if anything has a label. It may stand `on` the figure instead."""
    from matplotlib.axis import Axis

    drawn: list[Any] = [*axes.get_children(), *axes.containers]
    unique = {str(item.get_label() or ""): item for item in drawn if not isinstance(item, Axis)}
    unique = {label: item for label, item in unique.items() if not _UNLABELLED.fullmatch(label)}
    if unique:  # Matplotlib drops a label that starts with an underscore, so the texts are set afterwards
        options = {"fontsize": "small", "framealpha": 0.85, **options}
        box = (on or axes).legend(list(unique.values()), ["?"] * len(unique), **options)
        for text, label in zip(box.get_texts(), unique, strict=True):
            text.set_text(label)


def spatial_grid(model: Model) -> Grid | None:
    """The model's grid, unless it has so few cells that they are better drawn as separate variables."""
    return model._grid if model._grid is not None and model._grid.cells > 2 else None


def component_names(model: Model, count: int) -> list[str]:
    if model._names is not None:
        return ["ρ" if name == "rho" else name for name in model._names]
    return ["φ"] if count == 1 else [f"φ{index + 1}" for index in range(count)]


def variable_names(model: Model, size: int) -> list[str]:
    grid = model._grid
    if grid is None or grid.cells == 1:
        return component_names(model, size)
    return [f"{name}[{i + 1}]" for name in component_names(model, grid.components) for i in range(grid.cells)]


def variable_labels(model: Model, size: int) -> list[str]:
    return [literal(name) for name in variable_names(model, size)]


def component_labels(model: Model, count: int) -> list[str]:
    return [literal(name) for name in component_names(model, count)]


def wants_log(model: Model, values: np.ndarray) -> bool:
    return bool(model._positive and values.min() > 0 and values.max() > _LOG_RANGE * values.min())
