"""Periodic orbits, and paths in time or on a sphere."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchmam._analysis.states import States
from torchmam._dynamics.limit_cycle import LimitCycle
from torchmam._dynamics.system import System
from torchmam._dynamics.trails import flow_for
from torchmam.models._base import Model
from torchmam.models._working import with_time
from torchmam.plots._canvas import (
    MARK,
    SADDLE,
    STATE,
    array,
    colour,
    dashes,
    expect,
    legend,
    literal,
    new_figure,
    variable_labels,
)
from torchmam.plots._track import Track, draw_action
from torchmam.plots._variables import BARRIER, CYCLE, draw_flow, on_axes, tiled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_VARIABLES = 4  # that get a panel each
_MOST_LABELS = 12


def limit_cycle(model: Model, cycle: LimitCycle) -> Figure:
    """One turn of an orbit against time, in the plane of its first two variables, and its multipliers."""
    expect(cycle, LimitCycle)
    path, names = array(cycle.path), variable_labels(model, cycle.path.shape[1])
    figure = new_figure(10.4 if len(names) > 1 else 7.4, 3.4)
    *panels, circle = figure.subplots(1, 2 + (len(names) > 1), width_ratios=[1.3] * min(len(names), 2) + [1])
    for index, name in enumerate(names):
        panels[0].plot(
            array(cycle.time), path[:, index], f"C{index % 10}", label=name * (len(names) <= _MOST_LABELS)
        )
    panels[0].set(xlabel="time t", title=f"period {cycle.period:.6g}")
    panels[0].margins(x=0)
    legend(panels[0])
    if len(names) == 2 and not model._timed:
        panels[1].plot(
            *on_axes(path, draw_flow(panels[1], model, path, cycle.path)).T, color=colour(0), linewidth=2.2
        )
    elif len(names) > 1:
        panels[1].plot(*path[:, :2].T, color=colour(0), linewidth=2.2)
        panels[1].set(xlabel=names[0], ylabel=names[1])
    turn, values = np.exp(2j * np.pi * np.linspace(0, 1, 200)), array(cycle.multipliers)
    circle.plot(turn.real, turn.imag, **MARK)
    circle.plot(values.real, values.imag, "o", color=colour(1))
    circle.set(title="Floquet multipliers", xlabel="real part", ylabel="imaginary part", aspect="equal")
    return figure


def attractors(model: Model, states: States) -> Figure:
    """Cycles among states: against time if they are forced or have one variable, else in the first two."""
    figure, loops = new_figure(6.4, 4.0), {name: array(cycle.path) for name, cycle in states.cycles.items()}
    like, axes = next(iter(states.cycles.values())).path, figure.subplots()
    points, saddles = (
        np.array([array(x) for x in states.values()]).reshape(-1, like.shape[1]),
        array(states.saddles),
    )
    names, logs = variable_labels(model, like.shape[1]), np.zeros(2, dtype=bool)
    if model._timed or len(names) == 1:
        for index, (name, loop) in enumerate(loops.items()):
            axes.plot(array(states.cycles[name].time), loop[:, 0], color=colour(index), label=literal(name))
        axes.set(xlabel="time t", ylabel=names[0])
    else:
        if len(names) == 2:
            logs = draw_flow(axes, model, np.vstack([points, saddles, *loops.values()]), like)
        else:
            axes.set(xlabel=names[0], ylabel=names[1])
        for index, (name, loop) in enumerate(loops.items()):
            shown = tiled(loop, axes) if len(names) == 2 else loop[:, :2]
            axes.plot(*on_axes(shown, logs).T, color=colour(index), linewidth=2.2, label=literal(name))
        for some, style, label in ((points, STATE, "stable"), (saddles, SADDLE, "unstable")):
            if len(some):
                axes.plot(*on_axes(some[:, :2], logs).T, label=label, **style)
        for name, point in zip(states, on_axes(points[:, :2], logs), strict=True):
            axes.annotate(literal(name), tuple(point), (5, 6), textcoords="offset points")
    legend(axes, on=figure, loc="outside right upper")
    return figure


def in_time(model: Model, found: list[Track], marks: list[Any]) -> Figure:
    """A model that depends on time: each variable against it, with what the flow does alone."""
    names = variable_labels(model, found[0].path.shape[1])[:_MOST_VARIABLES]
    figure = new_figure(8.6, max(3.6, 1.7 * len(names)))
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.5, 1))[0]
    panels = left.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for number, track in enumerate(found):
        result = track.result
        first = with_time(model, result.path[0].detach(), result.time[0])
        trail, _ = flow_for(System([model._with_clock()], first), first, float(np.ptp(track.along)))
        orbits = [(cycle, CYCLE) for cycle in marks if isinstance(cycle, LimitCycle)]
        orbits += [(result.barrier, BARRIER)] if result.barrier else []
        for index, axes in enumerate(panels):
            axes.plot(
                track.along, track.path[:, index], color=track.colour, linewidth=2.2, linestyle=dashes(number)
            )
            limits = axes.get_ylim()
            axes.plot(
                array(trail[:, -1]), array(trail[:, index]), color="0.5", linewidth=1, label="without noise"
            )
            axes.set_ylim(limits)
            for cycle, style in orbits:
                time = np.linspace(track.along[0], track.along[-1], 600)
                axes.plot(
                    time,
                    np.interp(time % cycle.period, array(cycle.time), array(cycle.path[:, index])),
                    **style,
                )
                axes.set_ylim(
                    np.sort([*axes.get_ylim(), *np.quantile(array(cycle.path[:, index]), [0, 1])])[[0, -1]]
                )
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name)
        axes.margins(x=0)
    panels[-1].set_xlabel("time t")
    legend(panels[0])
    draw_action(right.subplots(), found)
    return figure


def on_sphere(model: Model, found: list[Track]) -> Figure:
    """Three variables that keep their length."""
    figure = new_figure(8.6, 4.2)
    axes: Any = figure.add_subplot(1, 2, 1, projection="3d")
    radius, names = np.linalg.norm(found[0].path[0]), variable_labels(model, 3)
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 37), np.linspace(0, 2 * np.pi, 73))
    globe = radius * np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )
    axes.plot_wireframe(*globe, rstride=6, cstride=6, color="0.8", linewidth=0.5)
    for index, track in enumerate(found):
        axes.plot(*track.path.T, color=track.colour, linewidth=1.3, linestyle=dashes(index))
        axes.plot(*track.path[[0, -1]].T, label="ends", **STATE)
        if track.barrier is not None:
            axes.plot(*track.barrier.T, **BARRIER)
    ticks = [-radius, 0, radius]
    axes.set(xlabel=names[0], ylabel=names[1], zlabel=names[2], xticks=ticks, yticks=ticks, zticks=ticks)
    axes.set_box_aspect((1, 1, 1), zoom=0.9)
    axes.grid(False)
    legend(axes, loc="upper left")
    draw_action(figure.add_subplot(1, 2, 2), found)
    return figure
