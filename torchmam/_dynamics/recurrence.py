"""Finding cycles: in a trail that comes back to where it has been."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmam._dynamics.cycles import Cycle, polish_cycle
from torchmam._dynamics.graph import Descent, FixedPoint, FlowGraph, Vertex, locate, totals_of
from torchmam._dynamics.roots import with_totals
from torchmam._dynamics.scales import Scales, gap
from torchmam._dynamics.system import System
from torchmam._dynamics.trails import FENCE, long_trails
from torchmam._limits import CYCLES
from torchmam._numerics.curves import running_sum, wrapped
from torchmam._numerics.seeded import seeded_normal

_RETURN = 0.25  # of a loop's extent: how far it may miss its own beginning
_RETURNS = 4  # that are tried, since an orbit may close only after several loops
_NEAR = 0.03  # of a cycle's extent
_CLEAR = 0.2
_SAME = 1e-3  # spans between two copies of one cycle, at the very most
_STEPS = (200, 400, 800, 1600, 3200)  # of each stretch of the flow
_FOCUS = 0.3  # radians in each e-fold
_SEEDS = 12
_FAR = (-0.7, 0.8)  # their distances from the fixed points, in decades of a span
_CAUGHT = 0.05  # of the way to the next fixed point: a trail as near as this to a stable one stays
_FAILURES = 2  # in one round, of trails that return to no cycle, as chaotic ones do
_STILL = 1e-3  # of its first speed: a trail as slow as this is coming to rest
_ROAMED = 100.0  # spans
_FOLLOWED = 0.1  # of its extent: a trail as near as this to a stable cycle is on its way there


def is_near(cycle: Cycle, x: Tensor, scales: Scales, graph: FlowGraph | None = None) -> Tensor:
    """`(K,)`, for the states `x (K, n)`. With a graph, also far nearer than any other vertex of it is."""
    radius = _NEAR * _size(cycle, scales)
    others = (
        [] if graph is None else [graph.states(), *(c.outline[::4] for c in graph.cycles if c is not cycle)]
    )
    if sum(map(len, others)):
        radius = min(radius, max(_CLEAR * cycle.gaps(torch.cat(others), scales).min().item(), 0.1 * radius))
    return cycle.distances(x, scales) < radius


def reached_by(system: System, graph: FlowGraph, scales: Scales, way: Descent) -> Cycle | None:
    """The stable cycle on which a descent has come to lie."""
    if system.width > CYCLES or not len(way.path):
        return None
    known = (cycle for cycle in graph.cycles if cycle.stable and is_near(cycle, way.path[-1:], scales, graph))
    return next(known, None) or _followed(system, graph, way.path, way.time)


def cycle_in(
    system: System, graph: FlowGraph, trail: Tensor, times: Tensor, *, stable: bool | None
) -> Cycle | None:
    """A cycle near the last loop of a `trail (K, n)`, whose time may run backwards. It joins the graph."""
    timed = torch.cat([trail, times.unsqueeze(-1)], -1)
    for place in _returns(system, trail):
        index = int(place)
        loop = torch.cat(
            [torch.lerp(timed[index], timed[index + 1], place - index)[None], timed[index + 1 :]]
        )
        loop = loop if times[-1] > times[0] else loop.flip(0)
        cycle = polish_cycle(
            system, with_totals(system, loop[None, :, :-1], totals_of([graph]))[0], loop[:, -1]
        )
        if cycle is not None and stable in (None, cycle.stable):
            return recorded(system, graph, cycle)
    return None


def cycle_through(system: System, graph: FlowGraph, scales: Scales, x: Tensor) -> Cycle | None:
    """The cycle, stable or not, on or next to which `x (n,)` lies."""
    near = (cycle for cycle in graph.cycles if is_near(cycle, x[None], scales))
    if known := min(near, key=lambda cycle: cycle.distance(x, scales), default=None):
        return known
    speed = gap(system.drift(x[None, None]), 0, scales.span)[0]

    def over(now: Tensor) -> Tensor:
        slow = gap(system.drift(now[None]), 0, scales.span)[0] < _STILL * speed
        return slow | (scales.distance(now[None], x[None, None])[0] > _ROAMED)

    (trail,), times = long_trails(system, x[None], scales, _STEPS[1], over)
    cycle = cycle_in(system, graph, trail.flip(0), times.flip(0), stable=None)
    return cycle if cycle and is_near(cycle, x[None], scales) else None


def recorded(system: System, graph: FlowGraph, cycle: Cycle) -> Cycle:
    """The graph's own copy."""
    scales = Scales(system, cycle.outline[None])
    for known in graph.cycles:
        if known.unstable == cycle.unstable and known.distance(cycle.state, scales) < _SAME:
            return known
    graph.cycles.append(cycle)
    return cycle


def attractor_of(system: System, graph: FlowGraph, guess: Tensor) -> tuple[Vertex | None, Descent]:
    """The fixed point or cycle that the flow takes `guess (n,)` to, and its way there."""
    marks, trail, times = torch.stack([guess, 0 * guess]), guess[None], guess.new_zeros(1)
    found: Vertex | None = None
    for steps in _STEPS:
        scales = Scales(system, marks[None])
        (more,), clock = long_trails(system, trail[-1:], scales, steps)
        trail, times = torch.cat([trail, more[1:]]), torch.cat([times, times[-1] + clock[1:]])
        if found := _followed(system, graph, trail, times, must_arrive=steps < _STEPS[-1]):
            break
        if not system.clocked:
            ((point,),) = locate(system, [graph], trail[None, -1:], scales, steps=10, within=_NEAR)
            if point is not None and (point.stable or len(more) <= steps):
                found = point
                break
        marks = torch.cat([marks, more])
    return found, Descent(trail, times, None)


def find_cycles(system: System, graph: FlowGraph, typical: Tensor | None) -> bool:
    """Follow the flow out of each source, and in from all around each focus.

    A cycle needs something to turn around, unless it runs along an angle or is forced. Returns whether
    there was any such reason to look.
    """
    points = [point for point in graph.points if point.isolated]
    turning = any(point.turning > _FOCUS for point in points)
    sources = [point for point in points if point.unstable > 1][:_SEEDS]
    if graph.probes.shape[-1] > CYCLES or not (turning or sources or system.wraps is not None):
        return False
    marks = graph.states() if points else torch.cat([graph.probes[0, :1], -graph.probes[0, :1]])
    marks = marks if typical is None else torch.cat([marks, typical[None]])
    scales = Scales(system, marks[None])
    goals = graph.states([point for point in points if point.holds])[None]
    radius = _CAUGHT * scales.clearance(goals, marks[None]).unsqueeze(1) if goals.shape[1] else None

    def known(x: Tensor) -> Tensor:
        done = ~(scales.distances(x[None], marks[None])[0].amin(-1) < 0.5 * FENCE)
        done = done if radius is None else done | (scales.distances(x[None], goals) < radius)[0].any(-1)
        for cycle in (cycle for cycle in graph.cycles if cycle.stable):
            done |= is_near(cycle, x, scales, graph)
        return done

    seeds = _seeds(system, scales, sources)
    seeds = seeds if typical is None else torch.cat([seeds, typical[None]])
    trails = with_totals(system, system.model._onto(seeds)[None], totals_of([graph]))[0].unsqueeze(1)
    times = marks.new_zeros(1)
    for steps in _STEPS[:-1]:
        more, clock = long_trails(system, trails[:, -1], scales, steps, known)
        trails, times = torch.cat([trails, more[:, 1:]], 1), torch.cat([times, times[-1] + clock[1:]])
        failures = 0
        for trail in trails:
            if failures < _FAILURES and not known(trail[-1:]) and _returns(system, trail):
                failures += _followed(system, graph, trail, times, must_arrive=False) is None
        trails = trails[~known(trails[:, -1])]
        if not len(trails) or len(clock) <= steps:
            break
    return True


def _seeds(system: System, scales: Scales, sources: list[FixedPoint]) -> Tensor:
    marks, z = scales.marks[0], scales.coordinates(scales.marks)[0]
    random = seeded_normal(_SEEDS // 2, marks.shape[-1], like=marks)
    if system.clocked:
        random[:, -1] = 0
    sizes = torch.logspace(*_FAR, len(random), dtype=z.dtype, device=z.device).unsqueeze(-1)
    far = sizes * normalize(random, dim=-1) * (scales.span[0] if scales.floor is None else 1.0)
    seeds = [scales.states(z.mean(0) + torch.cat([far, -far])[None])[0]]
    for point in sources:
        unit = scales.span[0, 0] if scales.floor is None else point.state + scales.floor[0, 0]
        seeds.append((point.state + _NEAR * unit * point.growing_part(random[0], unit))[None])
    return torch.cat(seeds).abs() if system.positive else torch.cat(seeds)


def _followed(
    system: System, graph: FlowGraph, trail: Tensor, times: Tensor, *, must_arrive: bool = True
) -> Cycle | None:
    """Newton's method may jump from a distant loop to a cycle that the flow would never reach."""
    cycle = cycle_in(system, graph, trail, times, stable=True)
    if cycle is None:
        return None
    scales = Scales(system, cycle.outline[None])
    now, before = cycle.gaps(trail[[-1, len(trail) // 2]], scales).amin(-1).tolist()
    return cycle if now < _FOLLOWED * _size(cycle, scales) or (not must_arrive and now < before) else None


def _size(cycle: Cycle, scales: Scales) -> float:
    return min(1.0, cycle.gaps(cycle.outline[:1], scales).max().item())


def _returns(system: System, trail: Tensor) -> list[float]:
    """Where the trail passed its last point before, as fractional indices, latest first."""
    if len(trail) < 8 or not trail.isfinite().all():
        return []
    scales = Scales(system, trail[None, len(trail) // 2 :])
    z = scales.coordinates(trail[None])[0].flip(0)
    offsets, sides = wrapped(z[:-1] - z[0], system.wraps) / scales.span[0], z.diff(dim=0) / scales.span[0]
    share = (-(offsets * sides).sum(-1) / sides.square().sum(-1).clamp_min(1e-300)).clamp(0, 1)
    misses = gap(offsets + share.unsqueeze(-1) * sides, 0, z.new_ones(()))
    extent, length = misses.cummax(0).values, running_sum(sides.norm(dim=-1))[:-1]
    nearest = (misses <= misses.roll(1)) & (misses < misses.roll(-1)) & (misses < _RETURN * extent)
    nearest &= (length > 1.5 * extent) & (extent > 1e-6) & (sides @ sides[0] > 0)
    places = nearest.nonzero()[:, 0]
    # A later return counts only if it is much closer. Otherwise it is the first one again.
    closer = misses[places] < 0.5 * torch.cat([extent[-1:] * 2, misses[places].cummin(0).values[:-1]])
    places = places[closer][:_RETURNS]
    return (len(trail) - 1 - places - share[places]).tolist()
