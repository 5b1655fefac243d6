"""The barrier may be an unstable cycle, along which a path winds."""

from __future__ import annotations

from torchmam._dynamics.barriers import connect_cycle
from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.descents import WEAK_FOCUS
from torchmam._dynamics.graph import Crossing
from torchmam._dynamics.recurrence import cycle_in, is_near
from torchmam._limits import CYCLES, WIDE_SEARCH
from torchmam._numerics.curves import running_sum
from torchmam._problem.doubts import Doubt, NotChecked
from torchmam._problem.result import Result
from torchmam._routes.checks.base import NOT_NEEDED, Check
from torchmam._routes.newton.candidates import descends_freely
from torchmam._routes.newton.coarse import sampled
from torchmam._routes.survey import Survey
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.workspace import Workspace

_LEFT = (3e-3, 3e-4, 3e-5)  # of the action, still to be paid where a path is looked at for a cycle


class CycleAsBarrier(Check):
    """A path that is still winding when it has all but paid may be passing a barrier that was not known."""

    name = "a cycle as the barrier"

    def declines(self, survey: Survey, owner: int) -> str:
        if survey.variables == 1 or not survey.geometric:
            return NOT_NEEDED
        return (WIDE_SEARCH if survey.extended[owner] else CYCLES).exceeded_by(survey.variables)

    def rivals(self, survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
        best, owner = ranked[0], ranked[0].owner
        if not descends_freely(work, owner, best.action):
            return []
        system, graph, scales = (
            survey.system.select([owner]),
            survey.graphs[owner],
            survey.scales.select([owner]),
        )
        mesh, top = best.mesh, best.crossing.saddle if best.crossing else None
        (path,), (time,), _ = sampled(work, [best])
        spent = running_sum(
            (mesh.even_values(mesh.momenta, 8)[0, 1:] * mesh.even_path(8)[0].diff(dim=0)).sum(-1)
        )
        for left in _LEFT:
            count = int((spent < (1 - left) * spent[-1]).cumprod(0).sum())
            if count < 2 or (isinstance(top, Cycle) and is_near(top, path[count - 1 : count], scales)):
                break
            cycle = cycle_in(system, graph, path[:count], time[:count], stable=False)
            if (
                cycle is None
                or cycle is top
                or cycle.unstable > 1
                or not is_near(cycle, path[count - 1 : count], scales)
            ):
                continue
            connect_cycle(system, graph, scales, cycle)
            if way := survey.way_on(owner, cycle):
                nodes = mesh.times[:, : max(3, int((mesh.times < time[count - 1]).sum()))]
                shorter = mesh.resample(nodes, mesh.degree)
                return [
                    Candidate(
                        owner,
                        shorter,
                        Crossing(cycle, way),
                        best.softening,
                        action=best.action,
                        origin=best.origin,
                        terminals=(best.terminals[0], None),
                    )
                ]
        return []

    def doubt(self, survey: Survey, owner: int, result: Result, tolerance: float) -> Doubt | None:
        ends, end = survey.kinds[owner], survey.points[owner][1]
        if not (survey.home(owner) and ((end and end.stable) or (ends.goal and ends.goal.stable))):
            return None
        saddleless = result.saddle is None and not result.barrier
        if survey.graphs[owner].cycles and saddleless:
            return Doubt(
                "no saddle or unstable cycle was found on the edge between the basins, so a path that winds "
                "along it for longer may be lower"
            )
        # Where the flow turns, a cycle may lie on the edge beside a saddle.
        turns = ends.origin or survey.turning(owner) > WEAK_FOCUS
        if (reason := self.declines(survey, owner)) and turns and not survey.extended[owner]:
            return NotChecked(f"{self.name}, since {reason}; a lower route may exist")
        return None
