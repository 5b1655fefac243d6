"""Relaxing strings until they show which saddles lie between their ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import polish, spectrum, unstable_count
from torchmam._solvers.string.orbit import Exit, describe, same
from torchmam._solvers.string.relaxation import measured, partings, relax

_ROUNDS = 40
_NEAR = 0.15  # of the scale: a saddle this close to where the flow parts is the string's own
_STILL = 2e-3  # of the string's extent, in a round

Found = list[tuple[Tensor, Tensor]]  # each saddle of a string, with the string's tangent there


def find_exits(
    chart: Chart,
    members: Sequence[int],
    strings: Tensor,
    scale: Tensor,
    attracts: Tensor,
    *,
    patient: bool,
    report: Callable[[Sequence[int], Tensor], None],
) -> list[list[Exit]]:
    """For each of `strings (K, M + 1, m)`, the ways down from the saddles that it comes to cross.

    `members` gives each string's row in `chart`, `scale (B, m)` and `attracts (B, 2)`. Newton's method
    finds a saddle long before the string rests on it, so only a `patient` search waits for that.
    """
    strings, live = strings.clone(), list(range(len(strings)))
    found: list[Found] = [[] for _ in live]
    for _ in range(_ROUNDS):
        rows = [members[index] for index in live]
        some, size, before = chart.select(rows), scale[rows].unsqueeze(1), strings[live]
        strings[live] = after = relax(some, before, size)
        report(members, strings)
        old, new = measured(some, before, size), measured(some, after, size)
        still = (new - old).abs().amax((1, 2)) < _STILL * (new.amax(1) - new.amin(1)).amax(-1)
        saddles, simple = _saddles(some, after, size, attracts[rows])
        for index, own in zip(live, saddles, strict=True):
            found[index] = own
        finished = (still if patient else still | simple).tolist()
        live = [index for index, done in zip(live, finished, strict=True) if not done]
        if not live:
            break
    return [
        _exits(chart, member, own, string, scale[member], attracts[member])
        for member, own, string in zip(members, found, strings, strict=True)
    ]


def _saddles(chart: Chart, strings: Tensor, scale: Tensor, attracts: Tensor) -> tuple[list[Found], Tensor]:
    """The saddles near each string, and whether all are close to it and have one unstable direction."""
    parts = partings(chart, strings, scale, attracts)
    rows, segments = parts.nonzero().unbind(-1)
    found: list[Found] = [[] for _ in strings]
    if not len(rows):
        return found, ~attracts.all(-1)
    some, size = chart.select(rows.tolist()), scale[rows, 0]
    before, after = strings[rows, segments], strings[rows, segments + 1]
    seeds = 0.5 * (before + after)
    points, settled = polish(some, seeds, size, iterations=15)
    unstable = unstable_count(spectrum(linearise(some, points)[1]))
    usable = settled & (unstable > 0)
    good = usable & (unstable == 1) & (((points - seeds) / size).abs().amax(-1) < _NEAR)
    for row, point, tangent in zip(
        rows[usable].tolist(), points[usable], (after - before)[usable], strict=True
    ):
        if not any(same(point, other, scale[row, 0]) for other, _ in found[row]):
            found[row].append((point, tangent))
    parts[rows[good], segments[good]] = False
    return found, ~parts.any(-1)


def _exits(
    chart: Chart, member: int, found: Found, string: Tensor, scale: Tensor, attracts: Tensor
) -> list[Exit]:
    """Both sides of each saddle, and the inner side of an end that is itself unstable."""
    ends = string[[0, -1]]
    exits = []
    for point, tangent in found:
        if not any(same(point, end, scale) for end in ends):
            saddle = describe(chart, member, point, tangent, ends, scale)
            exits += [Exit(saddle, -1), Exit(saddle, 1)]
    for end, inner, stable in zip(ends, string[[1, -2]], attracts.tolist(), strict=True):
        if not stable:
            exits.append(Exit(describe(chart, member, end, inner - end, ends, scale), 1))
    return exits
