"""The ends of a problem, placed in the graph of its flow."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Descent, FixedPoint, FlowGraph, Vertex
from torchmam._dynamics.recurrence import cycle_through
from torchmam._dynamics.scales import Scales
from torchmam._dynamics.system import System
from torchmam._dynamics.trails import flow_for
from torchmam._errors import InputError
from torchmam._limits import CYCLES, WIDE_SEARCH
from torchmam._numerics.curves import wrapped
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.ends.aims import OutOfReachError
from torchmam._problem.ends.base import Aims
from torchmam._problem.log import Log
from torchmam._problem.problem import Problem
from torchmam._problem.result import Result

_ON = 3e-4  # spans: from as near as this, the action is that from the cycle to a millionth
_PHASES = 4  # of a cycle, at which a path to an event, or one of a fixed duration, may begin


class PlacedEnds:
    """Of one problem, with its `system` of one member.

    Attributes:
        states: `(2, n)`. A cycle or a set is stood for by one of its points.
        origin: the stable cycle that the start is on or next to, and `on_origin` whether it is on it.
        goal: the cycle that the end is on.
        region: whether the end is a set with an inside, such as an event's.
        aims: where first paths may end.
    """

    def __init__(self, system: System, graph: FlowGraph, problem: Problem, log: Log) -> None:
        self._system, self._graph, self.problem, self._log = system, graph, problem, log
        self.states = torch.stack([problem.start, problem.end])
        self.origin, self.goal = (end.cycle(system, graph, side) for side, end in enumerate(problem.ends))
        if self.origin and not self.origin.stable and problem.duration is None:
            raise InputError("start is an unstable cycle, which the flow leaves for free; start next to it")
        self.on_origin = self.origin is not None
        self._last, self.region = problem.ends[1], problem.ends[1].region
        if not self.region and (self.origin or self.goal):
            self._face()
        self.aims = self._aimed() if self.region else Aims(self.states[1:], self.states[:1], [0.0])

    @property
    def free(self) -> bool:
        """Whether either end is more than a point."""
        return bool(self.origin or self.goal or self.problem.free)

    @property
    def free_end(self) -> bool:
        """Whether the last one is."""
        return bool(self.goal or self._last.free)

    def depth(self, states: Tensor) -> Tensor:
        """How far each is inside the region."""
        return self._last.depth(self._system.model, states)

    def find_cycles(self, scales: Scales, points: list[FixedPoint | None]) -> None:
        """A point on a cycle stands for all of it, since the way round is free."""
        system, problem = self._system, self.problem
        if problem.duration is not None or system.clocked or system.variables == 1:
            return
        if reason := CYCLES.exceeded_by(system.variables):
            if not (points[0] and (points[1] or self.free_end)):  # a medium's end is rarely on a cycle
                self._log.not_run("whether an end lies on a cycle", reason, matters=not points[0])
            return
        if not (self.origin or points[0]):
            cycle = cycle_through(system, self._graph, scales, self.states[0])
            self.origin = cycle if cycle and cycle.stable else None
            self.on_origin = bool(self.origin and self.origin.distance(self.states[0], scales) < _ON)
        if not (self.free_end or points[1]):
            cycle = cycle_through(system, self._graph, scales, self.states[1])
            usable = cycle and cycle.unstable < 2 and cycle.distance(self.states[1], scales) < _ON
            self.goal = cycle if usable and cycle is not self.origin else None

    def way_on(self, top: Vertex, point: FixedPoint | None) -> Descent | None:
        """The free descent from a barrier to the end, which is at the fixed `point` if that is given."""
        if top is self.goal:
            return Descent(self.states[1:], self.states.new_zeros(1), None)
        if not self.region:
            return top.descent_to(self.goal or point)
        ways = (self._last.entered(self._system.model, top.state, way) for way in top.descents or ())
        return next(filter(None, ways), None)

    def completed(self, result: Result, origin: Cycle | None) -> Result:
        """From and to the user's own points, exactly, by the free way round any cycle that they are on."""
        path, time, exact = result.path, result.time, [not end.free for end in self.problem.ends]
        before = after = 0
        if origin is not None and exact[0]:
            arc, ages, turns = origin.arc(self.states[0], path[0])
            path, before = torch.cat([self.states[:1], arc[:-1], path + turns]), len(arc)
            time = torch.cat([0 * ages[:1], ages[:-1], ages[-1] + time])
        if self.goal is not None and self.problem.duration is None:
            last = (
                self.states[1]
                if exact[1]
                else self.goal.at(self.goal.nearest(path[-1])[0] + 1e-3 * self.goal.period)
            )
            arc, ages, _ = self.goal.arc(path[-1], last)
            path, time, after = torch.cat([path, arc]), torch.cat([time, time[-1] + ages]), len(arc)
        if exact[0]:
            path[0] = self.states[0]
        if exact[1]:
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

    def _aimed(self) -> Aims:
        system, duration, bases = self._system, self.problem.duration, self.states[:1]
        if self.origin is not None:  # from where the region is nearest, and from all round
            outline = self.origin.outline
            bases = outline.roll(-int(self.depth(outline).argmax()), 0)[:: len(outline) // _PHASES]
            self.states[0] = bases[0]
        elif duration is not None:
            bases = flow_for(system, self.states[0], duration)[0][-1:]
        try:
            aims = self._last.aims(system, bases, duration)
        except OutOfReachError:
            if not self.problem.guesses:
                raise
            states = torch.stack([guess.path[-1] for guess in self.problem.guesses])
            aims = Aims(states, bases[:1].expand_as(states), [1.0] * len(states))
        self.states[1] = aims.states[0] if self.problem.explore else self.problem.guesses[0].path[-1]
        if self.problem.explore and (reason := WIDE_SEARCH.exceeded_by(system.variables)):
            self._log.not_run("other directions of approach", reason, matters=self._curved(aims))
        return aims

    def _curved(self, aims: Aims) -> bool:
        """Whether the region's depth is not linear, so that it may be met on several sides."""
        way = aims.states[0] - aims.bases[0]
        points = aims.bases[0] + 0.3 * way.abs().max() * seeded_normal(2, len(way), like=way)
        first, second, middle = self.depth(torch.cat([points, points.mean(0, keepdim=True)]))
        return not (first + second - 2 * middle).abs() <= 1e-9 * (first.abs() + second.abs())
