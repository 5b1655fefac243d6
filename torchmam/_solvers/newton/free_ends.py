"""Which ends of a candidate are free, and their renewal between two rounds."""

from __future__ import annotations

import math

import torch

from torchmam._dynamics.cycles import Cycle
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.neighbourhoods import NearCycle, NearPoint, Neighbourhood
from torchmam._solvers.newton import tails
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.fitting import FOCUS
from torchmam._solvers.newton.workspace import Workspace

_SHARE = 0.1  # of the tolerance, for each end
_WINDING = 5 * FOCUS  # radians in each e-fold, from which a mesh is slow to add turns by itself


def renew_ends(work: Workspace, candidate: Candidate) -> None:
    """Free the ends that should be, and let those that are learn from the last round."""
    terminals, action = list(candidate.terminals), max(candidate.action, work.floor[candidate.owner])
    action = action if math.isfinite(action) else 0.5 * work.bvp.reach[candidate.owner].item()
    for side, terminal in enumerate(terminals):
        count, errors = candidate.mesh.elements, candidate.element_errors
        if terminal is None and (near := _neighbourhood(work, candidate, side, action)):
            scale = work.bvp.scale[candidate.owner]
            terminals[side], candidate.mesh = tails.released(near, candidate.mesh, scale, action)
            candidate.element_errors = []
        elif terminal is not None and (candidate.settled or (isinstance(terminal, tails.Linear) and errors)):
            target = _SHARE * work.tolerance * action
            if isinstance(terminal, tails.Linear):
                terminals[side], candidate.mesh = terminal.extended(candidate.mesh, action, target)
            else:
                terminals[side] = terminal.updated(candidate.mesh.nodes[0, -side], action)
            added = [1e-2 * target] * (candidate.mesh.elements - count) if errors else []
            if candidate.mesh.elements > count:  # new elements have new multipliers to learn
                candidate.remainders = []
            candidate.element_errors = errors + added if side else added + errors
    candidate.terminals = terminals[0], terminals[1]
    if not candidate.history and work.bvp.geometric and work.bvp.solver.has_covariance:
        _hold(work, candidate)


def _hold(work: Workspace, candidate: Candidate) -> None:
    """A first mesh may stop short of an end that turns out not to be free."""
    bvp, (first, last) = work.bvp.select([candidate.owner]), candidate.mesh.nodes[0, [0, -1], None]
    top = candidate.crossing.saddle if candidate.crossing else None
    start = first if candidate.terminals[0] or candidate.origin else bvp.start
    end = bvp.end if top is None else bvp.chart.coordinates(top.state[None])
    end = last if candidate.terminals[1] or isinstance(top, Cycle) else end
    if ((torch.cat([start - first, end - last]) / bvp.scale).abs() > 1e-10).any():
        candidate.mesh = candidate.mesh.with_ends(start, end, bvp.metric)


def neighbourhood(
    bvp: BoundaryProblem, owner: int, vertex: FixedPoint | Cycle | None, side: int
) -> Neighbourhood:
    """Of a vertex, or of the fixed point at that end of the problem."""
    key, chart = (owner, vertex, side), bvp.chart.select([owner])
    if key in bvp.neighbourhoods:
        return bvp.neighbourhoods[key]
    if isinstance(vertex, Cycle):
        near: Neighbourhood = NearCycle(chart, side, vertex)
    else:
        centre = bvp.fixed_ends[owner, side] if vertex is None else chart.coordinates(vertex.state)
        near = NearPoint(chart, side, centre, bvp.spread[owner].diagonal())
    return bvp.neighbourhoods.setdefault(key, near)


def _neighbourhood(work: Workspace, candidate: Candidate, side: int, action: float) -> Neighbourhood | None:
    bvp, owner = work.bvp, candidate.owner
    vertex = (candidate.crossing.saddle if candidate.crossing else None) if side else candidate.origin
    if not (bvp.solver.has_covariance and bvp.geometric) or (vertex and vertex.unstable != side):
        return None
    if not isinstance(vertex, Cycle):
        if not (bvp.lacks_noise[owner] or (side == 0 and bvp.turning[owner] > _WINDING)):
            return None
        at_rest = (
            bvp.slow_ends[owner, 1] & (bvp.unstable[owner, 1] == 1) if side else bvp.start_attracts[owner]
        )
        offset = (bvp.end_offset if side else bvp.start_offset)[owner]
        if vertex is None and not (at_rest and offset < _SHARE * work.tolerance * action):
            return None
    near = neighbourhood(bvp, owner, vertex, side)
    return near if near.usable else None
