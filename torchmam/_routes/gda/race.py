"""The solve: every start on a coarse grid, then the promising ones on finer grids until the error is met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from torchmam._problem.problem import Callback, Progress
from torchmam._problem.result import Result
from torchmam._routes.gda.entry import enter, ladder
from torchmam._routes.gda.report import report
from torchmam._routes.gda.verdict import accepted, broken, stalled, survivors, winner
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.gda.candidate import GridPath, begin, check, ranked
from torchmam._solvers.gda.relaxation import WINDOW
from torchmam._solvers.gda.settings import GDA

_ROUND = 10 * WINDOW  # steps after which the iteration is tuned again to where the paths have gone
_VISIT = 3 * _ROUND  # steps on one grid, after which a finer one is the better choice


@dataclass
class _Race:
    """The candidates of one problem."""

    running: list[GridPath]
    parked: list[GridPath] = field(default_factory=list)
    steps: int = 0
    over: bool = False


def solve(
    survey: Survey, paths: Sequence[FirstPath], settings: GDA, tolerance: float, callback: Callback | None
) -> list[Result]:
    """The lowest of the minima that the paths lead to, for each problem."""
    races = _Races(survey, paths, settings, tolerance, callback)
    for level in range(len(races.grids)):
        races.visit(level)
    return [
        report(race.running, race.parked, survey, settings, tolerance, race.steps, races.exhausted)
        for race in races.races
    ]


class _Races:
    def __init__(
        self,
        survey: Survey,
        paths: Sequence[FirstPath],
        settings: GDA,
        tolerance: float,
        callback: Callback | None,
    ):
        self.survey, self.problems = survey, survey.problems
        self.settings, self.tolerance, self.callback = settings, tolerance, callback
        self.grids = ladder(settings, survey.system.width)
        self.races = [self._open(owner, paths) for owner in range(len(self.problems))]
        self.steps = 0

    @property
    def exhausted(self) -> bool:
        return self.steps >= self.settings.max_steps

    def visit(self, level: int) -> None:
        """Relax the paths on one grid, then end each race or move it to the next grid."""
        races = [r for r in self.races if not r.over and len(r.running[0].phi) == self.grids[level]]
        last = level == len(self.grids) - 1
        # On the last grid there is nowhere to go; and plain settings need many steps on every grid.
        patient = last or not (self.settings.precondition and self.settings.accelerate)
        self._relax(races, level, self.settings.max_steps if patient else _VISIT)
        for race in races:
            best = winner(race.running, self.settings, self.tolerance)
            done = (
                self.settings.points is None
                and len(best.lineage()) >= 3
                and accepted(best, race.running, self.settings, self.tolerance)
            )
            hopeless = all(map(broken, race.running)) or (self.settings.points is None and stalled(best))
            race.over = done or last or self.exhausted or hopeless
            if not race.over:
                kept = survivors(self.survey, race.running, self.tolerance)
                race.parked += [candidate for candidate in race.running if candidate not in kept]
                race.running = [candidate.refined(self.grids[level + 1]) for candidate in kept]

    def _open(self, owner: int, paths: Sequence[FirstPath]) -> _Race:
        """A race at its start, or where a snapshot left it. Finished grids are only measured, by one step."""
        entered = enter(self.survey, owner, [p for p in paths if p.owner == owner], self.grids, self.settings)
        for points in self.grids:
            group = [past for candidate in entered for past in candidate.lineage() if len(past.phi) == points]
            if group and any(candidate.coarser for candidate in entered):
                relaxation = begin(group, self.problems, self.settings)
                relaxation.advance(1)
                check(group, relaxation)
        finest = max(len(candidate.phi) for candidate in entered)
        return _Race(
            [c for c in entered if len(c.phi) == finest], [c for c in entered if len(c.phi) < finest]
        )

    def _relax(self, races: Sequence[_Race], level: int, limit: int) -> None:
        """Iterate in rounds. Each round leaves out the paths that need no more steps."""
        first = self.steps
        while not self.exhausted and self.steps - first < limit:
            batch = self._unfinished(races, self.steps - first)
            if not batch:
                return
            relaxation, begun = begin(batch, self.problems, self.settings), self.steps
            # Fitting the frame anew disturbs a path, so later rounds are longer. The first is short, since a
            # first path has no momentum for the frame to fit.
            cold = any(candidate.integral is None and candidate.coarser is None for candidate in batch)
            length = WINDOW if cold else min(max(_ROUND, 2 * (begun - first)), 10 * _ROUND)
            while not self.exhausted and self.steps - begun < length:
                steps = min(WINDOW, self.settings.max_steps - self.steps)
                relaxation.advance(steps)
                check(batch, relaxation)
                self.steps += steps
                for owner in {candidate.owner for candidate in batch}:
                    self.races[owner].steps += steps
                self._tell(level)
                left = self._unfinished(races, self.steps - first)
                if sum(candidate in left for candidate in batch) <= self._worth_keeping(batch):
                    break

    def _worth_keeping(self, batch: Sequence[GridPath]) -> int:
        """With this few paths left, a smaller batch saves more than tuning it again costs."""
        values = len(batch) * batch[0].phi.numel()
        return 0 if values < 4000 else len(batch) // 2 if values < 40_000 else len(batch) - 1

    def _unfinished(self, races: Sequence[_Race], spent: int) -> list[GridPath]:
        """The leader of a race runs until it settles. The others get a fair chance to overtake it."""
        left = []
        for race in races:
            leader = winner(race.running, self.settings, self.tolerance)
            chance = 2 * _ROUND if leader.coarser is None else 3 * WINDOW
            if not (self.settings.precondition and self.settings.accelerate):
                chance *= 20
            left += [
                candidate
                for candidate in race.running
                if not (candidate.settled(self.tolerance) or broken(candidate))
                and (candidate is leader or spent < chance)
            ]
        return left

    def _tell(self, level: int) -> None:
        if self.callback is None:
            return
        orders = [[*ranked(race.running), *race.parked] for race in self.races]
        guesses = [
            [past.as_guess(problem) for candidate in order for past in candidate.lineage()]
            for order, problem in zip(orders, self.problems, strict=True)
        ]
        action, residual, energy, _, _, step_size, _ = zip(
            *(order[0].reading for order in orders), strict=True
        )
        stage = f"gda, {self.grids[level]} points"
        self.callback(Progress(stage, self.steps, action, residual, energy, step_size, lambda: guesses))
