"""From first paths to the meshes that Newton's method begins with."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart, wants_logs
from torchmam._memory import require
from torchmam._numerics.curves import arclength, fractions
from torchmam._problem.problem import Guess
from torchmam._problem.terminal import SOFTNESS, Arrival, Terminals
from torchmam._routes.ends import PlacedEnds
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.gda.relaxation import search
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.newton import fitting, tails
from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.candidate import Candidate
from torchmam._solvers.newton.mesh import Mesh, polygon, with_nodes
from torchmam._solvers.newton.refine import most_elements
from torchmam._solvers.newton.report import Memory
from torchmam._solvers.newton.workspace import Workspace

_GDA_STEPS = (16, 48)  # for a few variables and for a field, where a Newton step costs far more
_TRUSTING = 1e-2  # the first damping of a path that the flow has drawn
_EVENED = 10.0  # the noise first added to a frozen route, whose slow variables have next to none
_WOUND_ELEMENTS = 5  # that a wound path has besides those for its turns
_ESTIMATE_ERROR = 0.03  # of the roadmap


def in_their_channels(survey: Survey, paths: Sequence[FirstPath]) -> list[FirstPath]:
    """The paths, with those drawn blindly moved by gradient descent-ascent, as one batch."""
    blind, system = [path for path in paths if path.blind], survey.system
    # GDA moves in the model's own variables, which serve badly across orders of magnitude.
    if not blind or survey.variables == 1 or (wants_logs(system, survey.ends) and (survey.ends > 0).any()):
        return list(paths)
    owners, steps = [path.owner for path in blind], _GDA_STEPS[system.on_grid and survey.variables > 2]
    durations = None if survey.durations is None else survey.durations[owners]
    moved = search(
        system.select(owners), torch.stack([path.guess.path for path in blind]), durations, steps, GDA()
    )
    return [path for path in paths if not path.blind] + [
        dataclasses.replace(path, guess=Guess(phi, p / system.weight))
        for path, phi, p in zip(blind, *moved, strict=True)
    ]


def descends_freely(work: Workspace, owner: int, action: float) -> bool:
    """Whether the end is a stable state, as far as the tolerance on this action can tell."""
    allowed = 0.2 * work.tolerance * max(action, work.floor[owner])
    return bool(work.bvp.end_attracts[owner] & (work.bvp.end_offset[owner] < allowed))


def as_candidates(
    survey: Survey, work: Workspace, paths: Sequence[FirstPath], least: int
) -> tuple[list[Candidate], list[Candidate]]:
    """Those that go on from a remembered mesh, and those fitted with at least `least` elements."""
    warm, rough = [], []
    for path in paths:
        if candidate := _remembered(survey, work, path):
            warm.append(candidate)
            continue
        owner, guess, bvp = path.owner, path.guess, work.bvp.select([path.owner])
        stopped = path.top is not None and descends_freely(
            work, owner, path.estimate or 1e3 * work.floor[owner]
        )
        phi = guess.path[None, : (path.top or 0) + 1] if stopped else guess.path[None]
        theta = torch.zeros_like(phi) if guess.momentum is None else guess.momentum[None, : phi.shape[1]]
        z, p = bvp.chart.lower(phi, theta * bvp.chart.weight)
        ends = survey.kinds[owner]
        first = z[:, :1] if path.origin or path.wound else bvp.start.unsqueeze(1)
        last = z[:, -1:] if stopped or ends.region or (ends.goal and not bvp.geometric) else bvp.end[:, None]
        z = torch.cat([first, z[:, 1:-1], last], 1)
        time = None if guess.time is None else guess.time[None, : phi.shape[1]]
        crossing = path.crossing if stopped else None
        terminals = first_terminals(bvp, ends, z[0], p[0], crossing is None)
        fresh = partial(Candidate, owner, crossing=crossing, origin=path.origin, terminals=terminals)
        if path.wound and time is not None:
            need = tails.wound(z[0], bvp.scale[0].maximum(0.5 * (z[0].amax(0) - z[0].amin(0))))
            need = need + _WOUND_ELEMENTS * time[0].diff() / (time[0, -1] - time[0, 0])
            need = need * min(1.0, 0.8 * most_elements(work) / need.sum().item())
            mesh = tails.fitted(z[0], time[0] - time[0, 0], p[0], need, work.degree)
            action, softening = path.estimate or math.inf, work.softening[owner]
            warm.append(fresh(mesh, softening=softening, action=action, has_multipliers=bool(p.any())))
            continue
        paced = path.frozen or (bvp.solver.follows_flow and bvp.geometric and path.estimate is not None)
        if paced and time is not None:
            mesh = fitting.follow(
                bvp, z, time - time[:, :1], work.degree, work.tolerance, partial(_afforded, work)
            )
            warm.append(fresh(mesh, damping=_TRUSTING, softening=_EVENED * path.frozen))
            work.smooth(warm[-1])
            continue
        turning = not path.blind and (bvp.solver.follows_flow or not path.estimate)
        mesh = fitting.fit(bvp, z, p, time, turning=turning, least=least)
        rough.append(fresh(mesh, softening=work.softening[owner]))
        if path.estimate is not None and not any(terminals):
            if bvp.durations is None:
                time = (arclength(z) + 1e-3 * fractions(z.shape[1], z)) * mesh.durations.sum()
            else:
                time = fractions(z.shape[1], z)[None] if time is None else time - time[:, :1]
                time = time * (bvp.durations / time[:, -1])
            bound = (1 - _ESTIMATE_ERROR) * path.estimate
            work.seen.append(dataclasses.replace(rough[-1], mesh=polygon(z, time, p), action=bound))
    return warm, rough


def first_terminals(bvp: BoundaryProblem, ends: PlacedEnds, z: Tensor, p: Tensor, held: bool) -> Terminals:
    """For a path `z (M + 1, n)` with momenta `p`, or zeros. Unless `held`, it stops at a barrier."""
    if not ends.problem.free:
        return None, None
    action, stiffness = (p[1:] * z.diff(dim=0)).sum().abs().item(), None
    if not bvp.geometric:
        stiffness = bvp.metric[0] * (action or 0.5 * bvp.reach.item()) / bvp.reach / SOFTNESS
    first, last = (Arrival(bvp.chart, side, z[-side], p[-side], action, stiffness) for side in (0, 1))
    start, end = ends.problem.ends
    return start.terminal(first, ends.origin, ends.aims), end.terminal(
        last, ends.goal, ends.aims
    ) if held else None


def _afforded(work: Workspace, elements: int) -> int:
    """A path that plainly cannot be held is refused before any work is spent on it."""
    job = f"a path of {elements} elements in {work.variables:,} variables"
    needed = elements * work.element_bytes(work.degree)
    require(needed, work.bvp.start.device, job, "use a coarser grid or a smaller box")
    return min(elements, most_elements(work))


def _remembered(survey: Survey, work: Workspace, path: FirstPath) -> Candidate | None:
    """From the mesh of a neighbouring result, moved to this problem's ends and saddle."""
    memory, bvp = path.guess.memory, work.bvp.select([path.owner])
    if not isinstance(memory, Memory) or (mesh := _in_chart(memory, bvp.chart, work.variables)) is None:
        return None
    crossing = path.crossing if descends_freely(work, path.owner, memory.action) else None
    if (crossing is None) != (memory.saddle is None):
        return None
    end = bvp.end if crossing is None else bvp.chart.coordinates(crossing.saddle.state[None])
    mesh_kept = mesh is memory.mesh
    ends, gaps = survey.kinds[path.owner], memory.gaps if mesh_kept else 0 * end.repeat(2, 1)
    if ends.on_origin or ends.goal:
        return None
    end = mesh.nodes[:, -1] if ends.region and crossing is None else end + gaps[1]
    mesh = mesh.with_ends(bvp.start + gaps[0], end, bvp.metric)
    momenta = mesh.even_values(mesh.momenta, 4)[0]
    terminals = first_terminals(bvp, ends, mesh.even_path(4)[0], momenta, crossing is None)
    if memory.hold and terminals[1]:
        terminals = terminals[0], terminals[1].holding(memory.hold)
    if bvp.durations is not None:
        mesh = mesh._replace(durations=mesh.durations * (bvp.durations / mesh.durations.sum()))
    usual = work.softening[path.owner]
    return Candidate(
        path.owner,
        mesh,
        crossing,
        (memory.softening or usual) if mesh_kept else (usual or memory.softening),
        damping=1e-3,
        has_multipliers=bool(memory.softening),
        action=memory.action,
        terminals=terminals,
    )


def _in_chart(memory: Memory, new: Chart, variables: int) -> Mesh | None:
    """The mesh in the coordinates of this solve, if a linear map leads there."""
    mesh = memory.mesh
    if mesh.durations.device != new._like.device:
        return None
    if mesh.coefficients.shape[-1] == variables and all(
        a is b or (a is not None and b is not None and torch.equal(a, b))
        for a, b in ((memory.basis, new.basis), (memory.logs, new.logs))
    ):
        return mesh
    if memory.logs is not None or new.logs is not None:
        return None
    old, bubbles = Chart(new.system, memory.origin, memory.basis, memory.dual), mesh.coefficients[:, :, :-2]
    bubbles = new.coordinates(bubbles if memory.basis is None else bubbles @ memory.basis)
    nodes, momenta = new.lower(*old.lift(mesh.nodes, mesh.momenta))
    return Mesh(with_nodes(bubbles, nodes), mesh.durations, momenta)
