"""Routes that must pass a cycle on their way."""

from __future__ import annotations

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import Vertex
from torchmam._routes.survey import Survey


def stopover(survey: Survey, owner: int) -> Vertex | None:
    """The first attractor after the start, if every chain of barriers to the end holds a cycle."""
    graph, home = survey.graphs[owner], survey.home(owner)
    if home is None or not graph.cycles or not survey.geometric:
        return None
    tops: list[Vertex] = [*graph.passes, *(cycle for cycle in graph.cycles if cycle.unstable == 1)]
    for allowed in ([top for top in tops if not isinstance(top, Cycle)], tops):
        first: dict[Vertex, Vertex | None] = {home: None}  # for each attractor reached, the first on its way
        reached = [home]
        for here in reached:
            onward = [top for top in tops if top.descent_to(here) and (here is home or top in allowed)]
            if any(survey.way_on(owner, top) for top in onward):
                return first[here] if allowed is tops else None
            for foot in (way.foot for top in onward if top in allowed for way in top.descents or ()):
                if foot and foot not in first and (allowed is tops or not isinstance(foot, Cycle)):
                    first[foot] = first[here] or foot
                    reached.append(foot)
    return None
