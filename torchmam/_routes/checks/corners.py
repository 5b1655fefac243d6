"""Shortcuts past the fixed points on a path."""

from __future__ import annotations

import torch

from torchmam._dynamics.graph import Crossing
from torchmam._numerics.curves import arclength
from torchmam._routes.checks.base import NOT_NEEDED, Check
from torchmam._routes.newton.coarse import sampled
from torchmam._routes.survey import Survey
from torchmam._routes.windings import WOUND
from torchmam._solvers.newton import fitting
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.workspace import Workspace

_PASSED = 0.02  # spans: a path this near to a fixed point runs through it
_SHORTCUTS = (0.08, 0.2)  # the shares of a path's length that are cut out on each side of a corner
_SHORTCUT_GAIN = 1.05  # how far above the best a path may be and still win by one
_SHORTCUT_ELEMENTS = 24


class AcrossCorners(Check):
    """A path through a fixed point has a corner there, and is a local minimum even if a shortcut is lower."""

    name = "shortcuts past fixed points"

    def declines(self, survey: Survey, owner: int) -> str:
        problem = survey.problems[owner]
        if not survey.geometric or survey.variables == 1:
            return NOT_NEEDED
        if not problem.explore and all(guess.memory is not None for guess in problem.guesses):
            return "the result that it starts from has been through it"
        if survey.kinds[owner].free or survey.turning(owner) > WOUND:
            return "it is for ends that are points, and a start that is no weak focus"
        return ""

    def rivals(self, survey: Survey, work: Workspace, ranked: list[Candidate]) -> list[Candidate]:
        owner, graph = ranked[0].owner, survey.graphs[ranked[0].owner]
        bvp, scales, shortcuts = work.bvp.select([owner]), survey.scales.select([owner]), []
        corners = [point for point in graph.points if point.isolated and point.unstable < 2]
        contenders = [c for c in ranked if c.action <= _SHORTCUT_GAIN * ranked[0].action and not c.failure]
        for c in contenders:
            path, z = sampled(work, [c])[0], c.mesh.even_path(8)
            s = arclength(scales.coordinates(path) / scales.span)[0]
            gaps, nearest = scales.distances(graph.states(corners)[None], path)[0].min(-1)
            for point, distance, place in zip(corners, gaps.tolist(), s[nearest].tolist(), strict=True):
                if distance > _PASSED or not _PASSED < place < 1 - _PASSED:
                    continue
                z[:, 0] = bvp.start
                ways = [
                    (z[:, ((s - place).abs() > width) | (s == 0) | (s == 1)], c.crossing)
                    for width in _SHORTCUTS
                ]
                if c.crossing and (descent := point.descent_to(survey.points[owner][1])):  # the rest was free
                    top = bvp.chart.coordinates(point.state[None, None])
                    ways = [(torch.cat([z[:, s < place], top], 1), Crossing(point, descent))]
                shortcuts += [
                    Candidate(
                        owner,
                        fitting.fit(bvp, way, least=_SHORTCUT_ELEMENTS),
                        crossing,
                        work.softening[owner],
                    )
                    for way, crossing in ways
                ]
        return shortcuts
