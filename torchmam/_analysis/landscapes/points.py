"""`quasipotential_at`: the landscape in any number of variables, by batches of path solves."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmam._analysis.diagrams.results import Rows, grid_rows
from torchmam._analysis.landscapes.skeleton import state_of
from torchmam._analysis.landscapes.space import PhaseSpace, as_axes, nodes, variable_index, variable_names
from torchmam._analysis.network import state_network
from torchmam._analysis.states import stable_states
from torchmam._checks import as_device, as_number
from torchmam._deadline import out_of_time, time_limited
from torchmam._dynamics.contract import as_model, as_states
from torchmam._errors import InputError, StatesError
from torchmam._limits import PREFACTOR
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.inputs import pose
from torchmam._problem.problem import Callback
from torchmam._problem.result import Result
from torchmam._routes.solve import solve
from torchmam.models._base import Model
from torchmam.models._event import Event, Observable

_BATCH = 64
_MOST_STEPS = 20
_PROJECTIONS = 40
_MET = 1e-9  # of an axis's range: how nearly an observable must take its value
_FLOOR = 1e-2  # of the largest value: smaller ones get the absolute tolerance of this
_KEPT = 0.1  # the share of a concentration that one step must leave


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuasipotentialPoints:
    """The landscape at chosen points, or its least value where observables take those of a grid.

    Attributes:
        points: `(..., n)`, the states that were chosen, or those at which the least values were found.
        value, error: `(...)`. The value is zero at the lowest attractor, or at `start`.
        origin: `(...)`, the index among `attractors` of the one that the best path is from.
        solved: `(...)`, whether that path converged. If not, the value is an upper bound, or NaN.
        axes, variables: the grid of the observables, and their names. Both are empty for chosen points.
    """

    points: Tensor
    value: Tensor
    error: Tensor
    origin: Tensor
    solved: Tensor
    attractors: tuple[str, ...]
    axes: tuple[Tensor, ...] = ()
    variables: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def error_estimate(self) -> float:
        return self.error.nan_to_num(0.0, torch.inf).max().item()

    @property
    def converged(self) -> bool:
        return not self.warnings

    def table(self) -> Rows:
        """One row for each point."""
        axes = self.axes or (torch.arange(self.value.numel()),)
        origin = np.array(self.attractors)[self.origin.cpu().numpy()]
        columns = {"quasipotential": self.value, "error": self.error, "origin": origin, "solved": self.solved}
        return grid_rows(self.variables or ("point",), axes, **columns)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.value.shape)) or "1"
        verdict = f"error_estimate={self.error_estimate:.1e}, converged={self.converged}"
        return f"QuasipotentialPoints({shape}; {verdict})"


class _Found(NamedTuple):
    points: Tensor  # (P, n)
    action: Tensor
    error: Tensor
    solved: Tensor


_Paths = Callable[[Tensor, Sequence[Result | None]], list[Result]]


@time_limited
def quasipotential_at(
    model: Model,
    points: Any,
    *,
    observables: Sequence[Any] | None = None,
    start: Any = None,
    states: Any = None,
    tolerance: float = 1e-4,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
    max_seconds: float | None = None,
) -> QuasipotentialPoints:
    """The global quasipotential at chosen points, for any number of variables and any noise.

    Args:
        points: states `(..., n)`. With `observables`, one list of values for each, as `(xs, ys)`.
        observables: one or two, each a variable's name or index, or a function as for an `Event`. The value
            is then the least over all states that give them: the exponent of their joint density.
        start: an attractor or its name. The value is then the action from there.
        states: guesses for the stable states, as in `stable_states`.
        tolerance: relative, on each value.
        max_seconds: after this long, the points that are left are marked as not `solved`.
    """
    tolerance = as_number(tolerance, "tolerance", above=0)
    if as_model(model)._timed:
        raise InputError("a landscape needs a model that does not depend on time, and this one is forced")
    place = as_device(device, points.device if isinstance(points, Tensor) else None)
    with torch.no_grad():
        origins, levels, level_error, warnings = _origins(model, start, states, tolerance, place)
        like = state_of(next(iter(origins.values())))
        axes: tuple[np.ndarray, ...] = ()
        names: tuple[str, ...] = ()
        if observables is None:
            targets = as_states(model, points, "points").to(like)
            if targets.shape[-1] != len(like):
                raise InputError(
                    f"points have {targets.shape[-1]} values, but the model has {len(like)} variables"
                )
        else:
            if not all(isinstance(origin, Tensor) for origin in origins.values()):
                raise StatesError("observables need every attractor to be a fixed point, and one is a cycle")
            measure, names = _observables(model, observables, len(like))
            axes = as_axes(points, len(names))
            targets = like.new_tensor(nodes(axes))
        shape, targets, found = targets.shape[:-1], targets.reshape(-1, targets.shape[-1]), []
        for origin in origins.values():
            paths = functools.partial(_solved, model, origin, 0.1 * tolerance, callback)
            if observables is None:
                found.append(_gathered(targets, paths(targets, [None] * len(targets))))
            else:
                found.append(_least(PhaseSpace(model, origin), measure, targets, paths, tolerance))
        ends, actions, errors, solved = (torch.stack(part) for part in zip(*found, strict=True))
        values = actions + levels.unsqueeze(-1)
        best = (values.nan_to_num(torch.inf, torch.inf).argmin(0), torch.arange(len(targets), device=place))
    if failed := int((~solved[best]).sum()):
        warnings += (
            f"{failed} of {len(targets)} points did not converge; their values are too high, or NaN",
        )
    return QuasipotentialPoints(
        points=ends[best].reshape(*shape, -1),
        value=values[best].reshape(shape),
        error=(errors[best] + level_error).reshape(shape),
        origin=best[0].reshape(shape),
        solved=solved[best].reshape(shape),
        attractors=tuple(origins),
        axes=tuple(like.new_tensor(axis) for axis in axes),
        variables=names,
        warnings=warnings,
    )


def _solved(
    model: Model,
    origin: Any,
    tolerance: float,
    callback: Callback | None,
    ends: Tensor,
    earlier: Sequence[Result | None],
) -> list[Result]:
    problems = [
        pose(model, origin, end).starting_from(*([] if before is None else [before._as_guess()]))
        for end, before in zip(ends, earlier, strict=True)
    ]
    batches = (problems[first : first + _BATCH] for first in range(0, len(problems), _BATCH))
    return [result for batch in batches for result in solve(batch, None, tolerance, callback)]


def _origins(
    model: Model, start: Any, states: Any, tolerance: float, place: torch.device
) -> tuple[dict[str, Any], Tensor, float, tuple[str, ...]]:
    """The states that paths start from, their levels, the error of those, and any doubt about them."""
    if start is not None and not isinstance(start, str):
        states, start = {"start": state_of(start)}, "start"
    found = stable_states(model, states, saddles=False, device=place)
    if start is not None and start not in found.attractors:
        raise StatesError(f"start={start} names no attractor; they are: {', '.join(found.attractors)}")
    names = [name for name in found.attractors if name not in found.absorbing] if start is None else [start]
    if not (origins := {name: found.attractors[name] for name in names}):
        raise StatesError("a species has died out in every stable state, so there is no landscape")
    guesses = {name: state_of(origin) for name, origin in origins.items()}
    if len(origins) == 1:
        return origins, guesses[names[0]].new_zeros(1), 0.0, ()
    network = state_network(model, states=guesses, tolerance=0.1 * tolerance, device=place)
    origins = dict(network.states)  # in the order of its levels
    doubts = () if network.converged else (f"the levels of the states are in doubt: {network.message}",)
    return origins, network.potential, network.error_estimate.amax(1).sum().item(), doubts


def _observables(model: Model, given: Sequence[Any], size: int) -> tuple[Observable, tuple[str, ...]]:
    given = [given] if callable(given) or isinstance(given, str | int) else list(given)
    if not 0 < len(given) <= 2:
        raise InputError(f"give one or two observables, not {len(given)}")
    if size > PREFACTOR:
        raise InputError(f"observables need at most {PREFACTOR} variables, and the model has {size}")
    known, parts, names = variable_names(model, size), list[Observable](), []
    for number, item in enumerate(given, 1):
        if callable(item):
            parts.append(Event(item, 0.0)._on(model))
            name = getattr(item, "__name__", "")
            names.append(name if name.isidentifier() else f"observable{number}")
        else:
            parts.append(functools.partial(torch.select, dim=-1, index=variable_index(item, known)))
            names.append(known[variable_index(item, known)])
    return lambda x: torch.stack([part(x) for part in parts], -1), tuple(names)


def _gathered(ends: Tensor, results: list[Result]) -> _Found:
    facts = ends.new_tensor([[r.action.item(), r.error_estimate, r.converged] for r in results]).reshape(
        -1, 3
    )
    return _Found(ends, facts[:, 0], facts[:, 1], facts[:, 2] > 0)


def _least(
    space: PhaseSpace, measure: Observable, targets: Tensor, paths: _Paths, tolerance: float
) -> _Found:
    """BFGS on the end of each path, within its level set. The gradient is the path's last momentum.

    The inverse Hessian starts as the covariance at the state, which is exact for a linear system.
    """
    chart, origin = space.chart, space.coordinates(space.anchor)
    spread = space.tensor(space.covariance(origin))
    inverse, count = spread.repeat(len(targets), 1, 1), len(targets)
    ranges = (targets - measure(space.anchor)).abs().amax(0).clamp_min(1e-300)

    def state(x: Tensor) -> Tensor:
        return chart.state(x[None])[0]

    def normals(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = measure(state(x := x.detach().requires_grad_()))
            rows = [torch.autograd.grad(v.sum(), x, retain_graph=True)[0] for v in values.unbind(-1)]
        return values.detach(), torch.stack(rows, 1)

    def across(metric: Tensor, rows: Tensor, misses: Tensor) -> Tensor:
        """The shortest step that changes the observables by `misses`."""
        lifted = metric @ rows.mT
        return (
            (lifted @ torch.linalg.solve_ex(rows @ lifted, misses.unsqueeze(-1))[0])
            .squeeze(-1)
            .nan_to_num(0.0, 0.0, 0.0)
        )

    def projected(x: Tensor, step: Tensor, goals: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(_PROJECTIONS):
            if space.positive:
                falls = (1 - state(x + step) / state(x)).nan_to_num(0.0).amax(-1, keepdim=True)
                step = step * ((1 - _KEPT) / falls.clamp_min(1 - _KEPT))
            values, rows = normals(x := x + step)
            met = ((values - goals).abs() <= _MET * ranges).all(-1)
            if met.all():
                break
            # A concentration near zero has as little room, and so takes as little of the step.
            room = (x / space.tensor(origin)).clamp(1e-12, 1).sqrt() if space.positive else torch.ones_like(x)
            step = across(spread * room.unsqueeze(-1) * room.unsqueeze(-2), rows, goals - values)
        return x, met

    # A nudge, since an observable such as a distance has no gradient at a symmetric state.
    nudge = 1e-3 * spread.diagonal().sqrt() * seeded_normal(len(origin), like=spread)
    x, reached = projected(space.tensor(origin).repeat(count, 1), nudge.repeat(count, 1), targets)
    action, gradient = x.new_full((count,), torch.nan), torch.zeros_like(x)
    error, gain, share = torch.zeros_like(action), torch.zeros_like(action), torch.ones_like(action)
    solved, results = torch.zeros_like(reached), list[Result | None]([None] * count)
    active, trial = reached.nonzero()[:, 0], x[reached]

    def is_least() -> Tensor:
        return gain <= tolerance * (action + _FLOOR * action.nan_to_num(0.0).max())

    for _ in range(_MOST_STEPS):
        if not len(active) or out_of_time():
            break
        tried = paths(state(trial), [results[index] for index in active.tolist()])
        found = _gathered(trial, tried)
        momenta = torch.stack([result.momentum[-1] for result in tried]) * space.whole.weight
        slopes = chart.lower(state(trial), momenta)[1]
        better = (
            ~(found.action >= action[active]) & found.action.isfinite() & (found.solved | ~solved[active])
        )
        rows, moved, turned = active[better], (trial - x[active])[better], (slopes - gradient[active])[better]
        inverse[rows] = _bfgs(inverse[rows], moved, turned)
        x[rows], gradient[rows] = trial[better], slopes[better]
        action[rows], error[rows], solved[rows] = (part[better] for part in found[1:])
        for index, result in zip(rows.tolist(), itertools.compress(tried, better.tolist()), strict=True):
            results[index] = result
        share[active] = torch.where(better, (2 * share[active]).clamp_max(1), 0.25 * share[active])
        level = normals(x[active])[1]
        step = -(inverse[active] @ gradient[active].unsqueeze(-1)).squeeze(-1)
        step = step - across(inverse[active], level, (level @ step.unsqueeze(-1)).squeeze(-1))
        gain[active] = -(step * gradient[active]).sum(-1)
        trial, met = projected(x[active], share[active, None] * step, targets[active])
        going = met & ~is_least()[active]
        active, trial = active[going], trial[going]
    solved &= is_least()
    return _Found(state(x), action, error + gain.abs(), solved)


def _bfgs(inverse: Tensor, moved: Tensor, turned: Tensor) -> Tensor:
    """The update of inverse Hessians, where the step showed a positive curvature."""
    curvature = (moved * turned).sum(-1)[:, None, None]
    eye = torch.eye(moved.shape[-1], dtype=moved.dtype, device=moved.device)
    left = eye - moved.unsqueeze(-1) * turned.unsqueeze(-2) / curvature
    updated = left @ inverse @ left.mT + moved.unsqueeze(-1) * moved.unsqueeze(-2) / curvature
    return torch.where(curvature > 0, updated, inverse)
