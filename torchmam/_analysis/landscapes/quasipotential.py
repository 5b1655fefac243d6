"""`quasipotential`: the landscape on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.landscapes.line import along_line, around_states
from torchmam._analysis.landscapes.maps import landscape_map
from torchmam._analysis.landscapes.skeleton import anchor_of, known_states, state_of
from torchmam._analysis.landscapes.space import PhaseSpace, as_axes, count_axes, free_variables, require_few
from torchmam._checks import as_count, as_device, as_number, as_tensor
from torchmam._deadline import time_limited
from torchmam._dynamics.contract import as_model
from torchmam._errors import InputError
from torchmam.models._base import Model


@time_limited
def quasipotential(
    model: Model,
    x: Any = None,
    *,
    start: Any = None,
    states: Any = None,
    variables: Sequence[str | int] | None = None,
    points: int | None = None,
    tolerance: float | None = None,
    device: str | torch.device | None = None,
    max_seconds: float | None = None,
) -> Any:
    """The landscape `V` on a grid, such that the stationary density goes as `exp(-V / noise)`.

    One variable gives a `Quasipotential`, and two or three give a `QuasipotentialMap`. Variables that
    conservation laws fix do not count. For more, see `quasipotential_at`.

    Args:
        x: the points of one variable, or `(xs, ys)` or `(xs, ys, zs)`, in any order and spacing. By default
            the grid holds the states and the paths between them.
        start: an attractor, by its name, as a `LimitCycle`, or as a point that flows to it. `V` is then the
            least action from there, in place of the global landscape.
        states: guesses for the attractors, as in `stable_states`. They set the conserved totals.
        variables: those along the axes, by name or index. By default the first that are independent.
        points: along each axis of the default grid: 401, 129 or 49.
        tolerance: on the error of a map, relative to its range and to each barrier. By default it is 1e-3
            on 129² points and 1e-2 on 65³, and falls with the spacing.
        max_seconds: after this long, a map comes from the finest meshes so far, and is not `converged`.
    """
    axes_given = count_axes(x)
    given = x[0] if axes_given and isinstance(x, Sequence) else x
    place = as_device(device, given.device if isinstance(given, Tensor) else None)
    size = free_variables(as_model(model), axes_given, states)
    require_few(model, size, "a quasipotential on a grid")
    if x is not None and points is not None:
        raise InputError("points is for the default grid; give it or a grid, but not both")
    points = None if points is None else as_count(points, "points", at_least=2)
    tolerance = None if tolerance is None else as_number(tolerance, "tolerance", above=0)
    if states is None and start is not None and not isinstance(start, str) and model._conserved() is not None:
        states = [state_of(start)]
    if size == 1 and x is not None and states is None and model._conserved() is None:
        found, anchor = None, torch.ones(1, dtype=torch.float64, device=place)  # a line needs no attractor
    else:
        found = known_states(model, states, size, place, optional=x is not None)
        anchor = anchor_of(model, found)
    space = PhaseSpace(model, anchor, variables)
    if size == 1:
        if start is not None:
            raise InputError(
                "in one variable the landscape is global, and rises from each state by its action"
            )
        line = around_states(space, found, points) if x is None and found is not None else as_tensor(x, "x")
        line = line.detach().to(place)
        return along_line(space, line.flatten() if line.ndim == 2 and 1 in line.shape else line)
    assert found is not None
    with torch.no_grad(), np.errstate(all="ignore"):  # outside the model's domain, NaN is expected
        return landscape_map(space, found, None if x is None else as_axes(x, size), start, points, tolerance)
