"""`stationary_density` and `first_passage`: the exact answers that the asymptotic ones tend to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchmam._analysis.landscapes import markov
from torchmam._analysis.landscapes.chains import Chain, molecule
from torchmam._analysis.landscapes.domain import Answer, Domain
from torchmam._analysis.landscapes.finite_results import Density, Passage
from torchmam._analysis.landscapes.interpolation import at_points, linear_on_grid, on_grid
from torchmam._analysis.landscapes.markov import Region
from torchmam._analysis.landscapes.space import Axes, nodes
from torchmam._analysis.simulation.escape import arrival_widths
from torchmam._checks import as_tensor
from torchmam._deadline import time_limited
from torchmam._dynamics.contract import as_model, as_states, why_impossible
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._errors import ConvergenceError, InputError, StatesError
from torchmam.models._base import Model
from torchmam.models._event import Event

_LEAST = 1e-290  # a probability; below it, digits are lost to underflow
_CORNERS = 1e-8  # of the peak: below it, the points of a default grid need not meet the tolerance
_TUBE = 0.05  # of a cycle's extent: the default radius around it
_SMALL_CHANCE = 1e-3  # below which a committor is interpolated by its logarithm
_PROBES = (0, 401, 65, 17)  # along each axis, in looking for an event
_DOUBLINGS = 12


@time_limited
def stationary_density(
    model: Model,
    noise: float | None = None,
    grid: Any = None,
    *,
    size: float | None = None,
    states: Any = None,
    variables: Sequence[str | int] | None = None,
    tolerance: float = 1e-2,
    device: str | torch.device | None = None,
    max_seconds: float | None = None,
) -> Density:
    """From the Fokker-Planck equation, in Itô's sense, or the master equation, in up to three variables.

    Args:
        noise, size: eps or 1 / Omega, or else its inverse.
        grid: as in `quasipotential`. A network is reported on every count within its bounds.
        states, variables: as in `quasipotential`.
        tolerance: on the relative error at every point of the grid, however small the density is there.
            On the default grid, at those above 1e-8 of the peak.
        device: for the model. The sparse algebra runs on the CPU.
        max_seconds: after this long, the answer comes from the finest meshes so far, and is not `converged`.
    """
    with torch.no_grad(), np.errstate(all="ignore"):
        domain = Domain(
            model, noise, size, grid, states, variables, tolerance, device, needs_states=grid is None
        )
        domain.show()

        def question(chain: Chain, wells: np.ndarray) -> Answer:
            weights, conditioned = markov.stationary(chain, wells)
            weights = _finite(weights)
            log = np.log(np.where(weights > _LEAST, weights, 0) / chain.volume)
            velocity = markov.current(chain, weights[chain.sources] * chain.rates) / np.exp(log)[:, None]
            other = {"velocity": _shown(chain, velocity, domain.grid), "conditioned": np.array(conditioned)}
            log = _shown(chain, log, domain.grid, -np.inf)
            judged = np.where(log > log.max() + math.log(_CORNERS), log, np.nan) if grid is None else log
            return Answer({"log": log, "judged": judged}, other)

        answer, grid_errors, truncation_errors = domain.solve(question, "judged")
        log, errors = answer.smooth["log"], (grid_errors["judged"], truncation_errors["judged"])
        doubts = domain.doubts("the density", *(float(np.expm1(error.max())) for error in errors))
        notes = ["the system dies out in the end, so this is the density until then"] * bool(
            answer.other["conditioned"]
        )
        tensor = domain.space.tensor
        return Density(
            axes=tuple(map(tensor, domain.grid)),
            variables=domain.space.names,
            noise=domain.noise,
            lattice=domain.is_lattice,
            log=tensor(log),
            current=tensor(np.nan_to_num(answer.other["velocity"] * np.exp(log)[..., None])),
            error=tensor(np.expm1(grid_errors["log"] + truncation_errors["log"])),
            grid_error=float(np.expm1(errors[0].max())),
            truncation_error=float(np.expm1(errors[1].max())),
            converged=not doubts,
            warnings=(*doubts, *notes),
        )


@time_limited
def first_passage(
    model: Model,
    start: Any,
    end: Any,
    noise: float | None = None,
    grid: Any = None,
    *,
    size: float | None = None,
    radius: Any = None,
    states: Any = None,
    variables: Sequence[str | int] | None = None,
    tolerance: float = 1e-2,
    device: str | torch.device | None = None,
    max_seconds: float | None = None,
) -> Passage:
    """The mean time from `start` to `end`, with the committor and the reactive current between them.

    Args:
        start, end: states, names of attractors, or cycles. The end may be an `Event`.
        radius: of the region around a state or a cycle, as in `escape_times`. In one variable the default
            is the state itself, and all beyond it.
        tolerance: on the relative error of the mean time.
        noise, grid, size, states, variables, device, max_seconds: as in `stationary_density`.
    """
    if isinstance(start, Event):
        raise InputError("start must be a state or a cycle; only the end may be an Event")
    named = isinstance(start, str) or isinstance(end, str)
    example = None if isinstance(start, str) else [_states_of(as_model(model), start, "start")[0]]
    with torch.no_grad(), np.errstate(all="ignore"):
        domain = Domain(
            model,
            noise,
            size,
            grid,
            states,
            variables,
            tolerance,
            device,
            needs_states=named,
            example=example,
        )
        space, first = domain.space, _located(domain, start, "start")
        origin = space.coordinates(first)
        if isinstance(end, Event):
            arrival, goal = _event(domain, end, origin[0])
        else:
            goal = space.coordinates(last := _located(domain, end, "end"))
            if reason := why_impossible(model, first[0], last[0]):
                raise InputError(f"the end cannot be reached: {reason}")
            arrival = _around(domain, goal, origin, radius)
        if arrival(origin).any():
            raise InputError("the start already counts as the end; lower the noise or the radius")
        regions = (_around(domain, origin, goal, radius), arrival)
        domain.show(origin, goal)
        points = nodes(domain.grid)
        shown = [region(points.reshape(-1, space.size)).reshape(points.shape[:-1]) for region in regions]

        def question(chain: Chain, wells: np.ndarray) -> Answer:
            began, ended = (region(chain.points) for region in regions)
            ended[wells[1]] |= not ended.any()  # a region may be smaller than a cell
            began[wells[0]] |= not began.any()
            found = markov.reactive(chain, wells, regions, (began & ~ended, ended))
            time = found.time if domain.is_lattice else np.where(ended, np.nan, found.time)
            mean = time[wells[0]]
            if np.isnan(mean) or (np.isfinite(mean) and mean > 1 / _LEAST):
                _finite(np.array(np.nan))
            if not domain.is_lattice and np.isfinite(mean):
                mean = at_points(chain.axes, time.reshape(chain.shape), origin[:1])[0]
            chance = (
                found.committor if domain.is_lattice else np.where(began | ended, np.nan, found.committor)
            )
            plain = _shown(chain, chance, domain.grid)
            small = np.exp(_shown(chain, np.log(chance), domain.grid, -np.inf))
            chance = np.where(
                shown[1], 1.0, np.where(shown[0], 0.0, np.where(small < _SMALL_CHANCE, small, plain))
            )
            smooth = {"mean": np.log(mean), "rate": np.log(found.rate), "committor": chance}
            smooth["time"] = np.log(np.where(shown[1], 0.0, _shown(chain, time, domain.grid, np.inf).clip(0)))
            smooth["small"] = np.log(np.where(shown[0], 0.0, small))
            return Answer(smooth, {"current": np.nan_to_num(_shown(chain, found.current, domain.grid))})

        (smooth, other), grid_errors, truncation_errors = domain.solve(question, "mean")
        errors = [float(np.expm1(errors["mean"])) for errors in (grid_errors, truncation_errors)]
        total = {name: (error + truncation_errors[name]).max() for name, error in grid_errors.items()}
        doubts, tensor, small = domain.doubts("the mean time", *errors), space.tensor, np.exp(smooth["small"])
        notes = ["the end may never be reached, so the mean time is infinite"] * math.isinf(smooth["mean"])
        committor = np.where((small < _SMALL_CHANCE) & ~shown[1], small, smooth["committor"]).clip(0, 1)
        return Passage(
            axes=tuple(map(tensor, domain.grid)),
            variables=space.names,
            noise=domain.noise,
            mean_time=float(np.exp(smooth["mean"])),
            rate=float(np.exp(smooth["rate"])),
            time=tensor(np.exp(smooth["time"])),
            committor=tensor(committor),
            current=tensor(other["current"]),
            grid_error=errors[0],
            truncation_error=errors[1],
            rate_error=float(np.expm1(total["rate"])),
            committor_error=float(total["committor"]),
            converged=not doubts,
            warnings=(*doubts, *notes),
        )


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "at this noise the answer is beyond the range of floating point; "
            "use transition_rate and quasipotential"
        )
    return values


def _shown(chain: Chain, values: np.ndarray, grid: Axes, fill: float = np.nan) -> np.ndarray:
    """`values (N,)` or `(N, d)` on the reported grid, with `fill` where there are none."""
    values = values.reshape(*chain.shape, *values.shape[1:])
    if chain.exponents is None:
        return values[
            np.ix_(*(np.searchsorted(axis, part) for axis, part in zip(chain.axes, grid, strict=True)))
        ]
    if values.ndim > len(grid):
        return linear_on_grid(chain.axes, values, grid)
    return np.nan_to_num(on_grid(chain.axes, values, grid), nan=fill)


def _states_of(model: Model, given: Any, role: str) -> Tensor:
    """`(K, n)`: one state, or the points of a cycle."""
    if isinstance(given, LimitCycle):
        return given.path
    if (state := as_states(model, given, role)).ndim != 1:
        raise InputError(f"{role} must be one state, but has shape {tuple(state.shape)}")
    if model._positive and state.min() < 0:
        raise InputError(f"{role} has a negative concentration, {state.min().item():g}")
    return state[None]


def _located(domain: Domain, given: Any, role: str) -> Tensor:
    known, space = domain.states.attractors, domain.space
    if isinstance(given, str) and given not in known:
        raise StatesError(f"{role}={given} names no attractor; they are: {', '.join(known)}")
    states = _states_of(space.model, known[given] if isinstance(given, str) else given, role)
    if states.shape[1:] != space.anchor.shape:
        raise InputError(
            f"{role} has {states.shape[1]} values, but the model has {len(space.anchor)} variables"
        )
    return states.detach().to(space.anchor)


def _around(domain: Domain, centre: np.ndarray, other: np.ndarray, radius: Any) -> Region:
    """The region of a state `(1, d)` or a cycle `(K, d)`, given the points of the other end."""
    space = domain.space
    unit = molecule(space, domain.noise) if domain.is_lattice else np.zeros(len(space.anchor))
    if space.size == 1 and radius is None:
        way = np.sign(centre[0] - other[0])
        return lambda x: (way * (x - centre[0]) >= -0.5 * unit[space.kept])[:, 0]
    if len(centre) > 1:
        extent = np.ptp(centre, axis=0)
        widths = _TUBE * np.where(extent > 0, extent, extent.max()) + unit[space.kept]
        if radius is not None:
            widths = np.broadcast_to(as_tensor(radius, "radius").cpu().numpy(), unit.shape)[space.kept]
        tree = scipy.spatial.KDTree(centre / widths)
        return lambda x: tree.query(x / widths)[0] <= math.sqrt(space.size)
    ends = space.states(np.vstack([other[0], centre[0]]))
    (allowed,) = arrival_widths(space.whole, ends, [1 / domain.noise], space.tensor(unit[None]), radius)
    allowed = allowed.clamp_min(1e-9 * ends.abs().max())
    return lambda x: (((space.states(x) - ends[1]) / allowed).square().mean(-1) <= 1).cpu().numpy()


def _event(domain: Domain, event: Event, origin: np.ndarray) -> tuple[Region, np.ndarray]:
    """The event's region, and its point `(1, d)` nearest to the start, for the box to hold."""
    space, measure = domain.space, event._on(domain.space.model)
    slack = 1e-12 * abs(event.level)  # a count over a size may round to just below it

    def region(x: np.ndarray) -> np.ndarray:
        return (measure(space.states(x)) >= event.level - slack).cpu().numpy()

    offsets = nodes((np.linspace(-1, 1, _PROBES[space.size]),) * space.size).reshape(-1, space.size)
    offsets = offsets[np.square(offsets).sum(1).argsort()] * np.where(
        origin != 0, abs(origin), abs(origin).max() or 1.0
    )
    for reach in 2.0 ** np.arange(-_DOUBLINGS, _DOUBLINGS):
        points = (origin + reach * offsets).clip(*space.limits)
        if (found := region(points) & space.holds(points)).any():
            return region, points[found][:1]
    raise InputError(f"found no state in which {event!r} holds")
