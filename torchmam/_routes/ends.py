"""The kinds of end: a point, a cycle with a free phase, or an event's set."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Descent, FixedPoint, FlowGraph, Vertex
from torchmam._dynamics.limit_cycle import as_cycles
from torchmam._dynamics.recurrence import cycle_through
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._dynamics.trails import flow_for
from torchmam._errors import InputError
from torchmam._limits import SMALL
from torchmam._numerics.curves import wrapped
from torchmam._problem.problem import Problem
from torchmam._problem.result import Result
from torchmam._routes import events

_ON = 3e-4  # spans: from as near as this, the action is that from the cycle to a millionth
_PHASES = 4  # of a cycle, at which a path to an event, or one of a fixed duration, may begin


class Ends:
    """Of one problem, with its `system` of one member.

    Attributes:
        states: `(2, n)`. A cycle or a set is stood for by one of its points.
        origin: the stable cycle that the start is on or next to, and `on_origin` whether it is on it.
        goal: the cycle that the end is on.
        observable: of an event.
        aims: `(K, n)`, where first paths may end.
        bases: for an event, the state without noise from which each aim was sought, and `estimates` the
            linear theory's action from there.
    """

    def __init__(self, system: System, graph: FlowGraph, problem: Problem, states: Tensor) -> None:
        self._system, self._graph, self.problem, self.states = system, graph, problem, states.clone()
        self.origin, self.goal = as_cycles(system, graph, problem.cycles)
        if self.origin and not self.origin.stable and problem.duration is None:
            raise InputError("start is an unstable cycle, which the flow leaves for free; start next to it")
        self.on_origin = self.origin is not None
        self.observable = problem.event._on(system.model) if problem.event else None
        if problem.event is not None:
            self._aim(problem.event.level)
        elif self.origin or self.goal:
            self._face()
        if problem.event is None:
            self.aims = self.states[1:]

    @property
    def free(self) -> bool:
        """Whether either end is more than a point."""
        return bool(self.origin or self.goal or self.observable)

    def find_cycles(self, scales: Scales, points: list[FixedPoint | None]) -> None:
        """A point on a cycle stands for all of it, since the way round is free."""
        system, problem = self._system, self.problem
        few = 1 < system.variables <= SMALL
        if problem.duration is not None or system.clocked or not few:
            return
        if not (self.origin or points[0]):
            cycle = cycle_through(system, self._graph, scales, self.states[0])
            self.origin = cycle if cycle and cycle.stable else None
            self.on_origin = bool(self.origin and self.origin.distance(self.states[0], scales) < _ON)
        if not (self.goal or self.observable or points[1]):
            cycle = cycle_through(system, self._graph, scales, self.states[1])
            usable = cycle and cycle.unstable < 2 and cycle.distance(self.states[1], scales) < _ON
            self.goal = cycle if usable and cycle is not self.origin else None

    def way_on(self, top: Vertex, point: FixedPoint | None) -> Descent | None:
        """The free descent from a barrier to the end, which is at the fixed `point` if that is given."""
        if top is self.goal:
            return Descent(self.states[1:], self.states.new_zeros(1), None)
        if self.observable is None or self.problem.event is None:
            return top.descent_to(self.goal or point)
        ways = (
            events.entering(self.observable, self.problem.event.level, top.state, w)
            for w in top.descents or ()
        )
        return next(filter(None, ways), None)

    def completed(self, result: Result, origin: Cycle | None) -> Result:
        """From and to the user's own points, exactly, by the free way round any cycle that they are on."""
        path, time, given = result.path, result.time, self.problem.cycles
        before = after = 0
        if origin is not None and given[0] is None:
            arc, ages, turns = origin.arc(self.states[0], path[0])
            path, before = torch.cat([self.states[:1], arc[:-1], path + turns]), len(arc)
            time = torch.cat([0 * ages[:1], ages[:-1], ages[-1] + time])
        if self.goal is not None and self.problem.duration is None:
            last = (
                self.states[1]
                if given[1] is None
                else self.goal.at(self.goal.nearest(path[-1])[0] + 1e-3 * self.goal.period)
            )
            arc, ages, _ = self.goal.arc(path[-1], last)
            path, time, after = torch.cat([path, arc]), torch.cat([time, time[-1] + ages]), len(arc)
        if given[0] is None:
            path[0] = self.states[0]
        if given[1] is None and self.observable is None:
            path[-1] = (
                path[-1] + wrapped(self.states[1] - path[-1], self._system.wraps)
                if self.goal
                else self.states[1]
            )
        spent = pad(
            pad(result.cumulative_action, (before, 0)), (0, after), value=result.cumulative_action[-1].item()
        )
        momentum = pad(result.momentum, (0, 0, before, after))
        return dataclasses.replace(result, path=path, time=time, momentum=momentum, cumulative_action=spent)

    def _face(self) -> None:
        """The points nearest to each other, so that nothing depends on where a cycle's own phase begins."""
        first, last = (
            state[None] if cycle is None else cycle.outline
            for cycle, state in zip((self.origin, self.goal), self.states, strict=True)
        )
        system = self._system
        if system.clocked and self.goal:  # at one time of day
            last = torch.stack([self.goal.at(self.goal.nearest(x)[0]) for x in first[:: len(first) // 32]])
            first = first[:: len(first) // 32]
            last[:, -1] = first[:, -1]
        scales = Scales(system, torch.cat([first, last])[None])
        apart = scales.coordinates(last[None]) - scales.coordinates(first[None]).transpose(0, 1)
        gaps = (wrapped(apart, system.wraps) / scales.span).norm(dim=-1)
        i, j = divmod(int(gaps.argmin()), len(last))
        turns = wrapped(last[j] - first[i], system.wraps) - (last[j] - first[i])
        self.states = torch.stack([first[i], last[j] + turns] if self.goal else [first[i] - turns, last[j]])

    def _aim(self, level: float) -> None:
        assert self.observable is not None
        system, duration, bases = self._system, self.problem.duration, self.states[:1]
        if self.origin is not None:  # from where the observable is highest, and from all round
            outline = self.origin.outline
            bases = outline.roll(-int(self.observable(outline).argmax()), 0)[:: len(outline) // _PHASES]
            self.states[0] = bases[0]
        elif duration is not None:
            bases = flow_for(system, self.states[0], duration)[0][-1:]
        try:
            self.aims, self.bases, self.estimates = events.aims(
                system, self.observable, level, bases, duration
            )
        except events.OutOfReachError:
            if not self.problem.guesses:
                raise
            self.aims = torch.stack([guess.path[-1] for guess in self.problem.guesses])
            self.bases, self.estimates = bases[:1].expand_as(self.aims), [1.0] * len(self.aims)
        self.states[1] = self.aims[0] if self.problem.explore else self.problem.guesses[0].path[-1]
