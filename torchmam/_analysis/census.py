"""The search for all fixed points of a model, and for the way that they are joined."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._analysis.roots import Drift, Ruler
from torchmam._dynamics.fixed_points import is_stable, unstable_count
from torchmam._dynamics.seeded import seeded_normal
from torchmam._errors import StatesError

_MOST = 200  # fixed points
_SEEDS = 192
_WORK = 2**25  # bounds the seeds times the cost of one Newton step
_DECADES = 5.0  # on each side of the typical size
_ROUNDS = 4


class Census:
    """The distinct fixed points found so far, `points (K, n)`, with their `eigenvalues`."""

    def __init__(self, drift: Drift, like: Tensor) -> None:
        self.drift = drift
        self.points = self._errors = like.new_empty((0, like.shape[-1]))
        self.eigenvalues = self.points.to(torch.complex128)
        self.holds = like.new_empty(0, dtype=torch.bool)  # stable, or absorbing and stable on its boundary
        n, width = like.shape[-1], drift.system.width
        self._budget = max(8, min(_SEEDS, _WORK // (n * (n * n + 256 * width))))

    @property
    def stable(self) -> Tensor:
        if self.drift.translates:  # a pattern is free to slide, so it has a neutral mode
            growth = self.eigenvalues.real.amax(-1)
            return growth < 1e-7 * self.eigenvalues.abs().amax(-1)
        return is_stable(self.eigenvalues)

    def add(self, points: Tensor, errors: Tensor) -> list[int | None]:
        """Record the points whose errors are not NaN, and give the index of each."""
        known = len(self.points)
        indices: list[int | None] = [None] * len(points)
        waiting = errors.isfinite().all(-1).nonzero().squeeze(-1)
        index = 0
        while len(waiting):
            if index == len(self.points):
                self.points = torch.cat([self.points, points[waiting[:1]]])
                self._errors = torch.cat([self._errors, errors[waiting[:1]]])
            some, point = points[waiting], self.points[index]
            slack = 1e-7 * point.abs() + 10 * (errors[waiting] + self._errors[index])
            slack = slack if self.drift.positive else slack + 1e-11 * point.abs().max()
            same = ((some - point).abs() <= slack).all(-1)
            for row in waiting[same].tolist():
                indices[row] = index
            waiting, index = waiting[~same], index + 1
        if len(self.points) > known:
            eigenvalues, holds = self.drift.spectra(self.points[known:])
            self.eigenvalues = torch.cat([self.eigenvalues, eigenvalues])
            self.holds = torch.cat([self.holds, holds])
        return indices

    def isolated(self) -> Tensor:
        """Which points have no neutral mode. The others lie where the drift has faded, or on a line."""
        size = self.eigenvalues.abs()
        return (size.amin(-1) > 1e-13 * size.amax(-1)) | self.holds | self.drift.translates

    def search(self, typical: Tensor | None) -> None:
        """Newton's method from points of every size, then from around and between what it has found."""
        self._try(self._scattered(typical))
        if not self.holds.any():
            seeds = self.drift.with_totals(self._scattered(typical)[[self._budget // 2, -self._budget // 4]])
            self._try(torch.cat([self.drift.flow(x[None], x[None], seeds[:0])[:, -1] for x in seeds]))
        for _ in range(_ROUNDS):
            marks = self.points[self.isolated()]
            if len(marks) > _MOST or int(self.holds.sum()) > _MOST // 8:
                raise StatesError(
                    f"the model has at least {int(self.holds.sum())} stable states among {len(marks)} fixed "
                    "points, perhaps without end; give guesses for those that matter"
                )
            if len(marks):
                self._try(torch.cat([self._around(marks), self._between(marks)]))
            if int(self.isolated().sum()) == len(marks):
                break

    def bridge(self, states: list[int]) -> None:
        """Look for saddles on the lines between states."""
        if len(set(states)) > 1:
            self._try(self._between(self.points[sorted(set(states))]))

    def connect(self, states: list[int], descents: dict[int, list[int]]) -> dict[int, list[int]]:
        """Follow the edges of basins until saddles join the states. Returns the new `descend()`."""
        for _ in range(0 if self.drift.translates else min(len(states) - 1, _ROUNDS)):
            pair, known = self._unjoined(states, descents), len(self.points)
            if pair is None:
                break
            self._try(self._on_the_edge(*self.points[list(pair)]))
            if len(self.points) == known:
                break
            descents = self.descend()
        return descents

    def settle(self, guesses: Tensor) -> list[int | None]:
        """The index of the state that the flow takes each guess to."""
        guesses = self.drift.with_totals(guesses)
        points, errors = self.drift.zeros(guesses, steps=8)
        ruler = Ruler(torch.cat([guesses, torch.zeros_like(guesses[:1])]), self.drift.positive)
        near = ruler.distance(points, guesses) < 0.05 * ruler.clearance(guesses)
        on_boundary = self.drift.extinct(guesses).any(-1) & ((points == 0) == (guesses == 0)).all(-1)
        indices = self.add(points, errors.masked_fill(~(near | on_boundary).unsqueeze(-1), torch.nan))
        holds = (self.holds | self.stable).tolist()
        rough = [row for row, index in enumerate(indices) if index is None or not holds[index]]
        if rough:
            marks = guesses if self.drift.positive else ruler.marks
            ends = self.drift.flow(guesses[rough], marks, guesses[:0])[:, -1]
            found = self.add(*self.drift.zeros(ends))
            stable = self.stable.tolist()
            for row, index in zip(rough, found, strict=True):
                indices[row] = index if index is not None and stable[index] else None
        return indices

    def descend(self) -> dict[int, list[int]]:
        """For each saddle with one unstable direction, the states that its two sides flow to."""
        rows = ((unstable_count(self.eigenvalues) == 1) & self.isolated() & ~self.stable).nonzero()[:, 0]
        if len(rows) == 0:
            return {}
        saddles, ruler = self.points[rows], Ruler(self.points[self.isolated()], self.drift.positive)
        values, vectors = torch.linalg.eig(self.drift.linear(saddles)[1].nan_to_num(0.0, 0.0, 0.0))
        way = vectors[torch.arange(len(rows), device=rows.device), :, values.real.argmax(-1)].real
        unit = ruler.scale * (saddles + ruler.floor if self.drift.positive else 1)
        way = way * (0.05 * ruler.clearance(saddles) / (way / unit).abs().amax(-1)).unsqueeze(-1)
        sides = torch.cat([saddles + way, saddles - way])
        if self.drift.positive:  # one side of a saddle on the boundary is outside
            outside = (sides < -1e-9 * ruler.floor).any(-1, keepdim=True)
            sides = torch.where(outside, sides.roll(len(rows), 0), sides).clamp_min(0)
        ends = self.drift.flow(sides, ruler.marks, self.points[self.stable])[:, -1]
        points, errors = self.drift.zeros(ends, steps=30)
        strayed = ~(ruler.distance(points, ends) < 0.5 * ruler.clearance(points))
        reached = self.add(points, errors.masked_fill(strayed.unsqueeze(-1), torch.nan))
        return {
            row: [index for index in reached[place :: len(rows)] if index is not None]
            for place, row in enumerate(rows.tolist())
        }

    def _unjoined(self, states: list[int], descents: dict[int, list[int]]) -> tuple[int, int] | None:
        """The nearest two attracting states that no chain of saddles joins."""
        states = [index for index in states if self.stable[index]]
        joined = set(states[:1])
        for _ in descents:
            joined = joined.union(*(sides for sides in descents.values() if joined.intersection(sides)))
        ruler = Ruler(self.points[self.isolated()], self.drift.positive)
        pairs = [(a, b) for a in states if a in joined for b in states if b not in joined]
        return min(pairs, key=lambda pair: float(ruler.distance(*self.points[list(pair)])), default=None)

    def _on_the_edge(self, a: Tensor, b: Tensor) -> Tensor:
        """Points on a trail that starts next to the edge of the basin of `a`, and so passes a saddle."""
        ruler, home = Ruler(self.points[self.isolated()], self.drift.positive), a
        shares = torch.linspace(0, 1, 24, dtype=a.dtype, device=a.device).unsqueeze(-1)
        for _ in range(3):
            line = torch.lerp(a, b, shares)
            trails = self.drift.flow(line, ruler.marks, self.points[self.stable])
            returns = ruler.distance(trails[:, -1], home) < 0.5 * ruler.clearance(home[None])
            last = int(returns[1:-1].cumprod(0).sum())
            a, b = line[last], line[last + 1]
        trail = trails[last : last + 2].flatten(0, 1).unique_consecutive(dim=0)
        return trail[:: 1 + len(trail) // self._budget]

    def _try(self, seeds: Tensor) -> None:
        damped = (torch.arange(len(seeds), device=seeds.device) % 2).to(seeds)
        self.add(*self.drift.zeros(self.drift.with_totals(seeds), damped, steps=64))

    def _scattered(self, typical: Tensor | None) -> Tensor:
        """Points from tiny to huge, whose variables are alike in size or far apart."""
        count, n = self._budget, self.points.shape[-1]
        direction, tilt, chance = seeded_normal(3, count, n, like=self.points)
        ramp = torch.linspace(-1, 1, count, dtype=tilt.dtype, device=tilt.device).unsqueeze(-1)
        rank = torch.arange(count, device=tilt.device).unsqueeze(-1)
        decades = _DECADES * ramp * (0.4 + 0.6 * ramp**2) + tilt * 0.75 * (rank // 2 % 3)
        size = 10**decades
        if typical is not None and typical.any():
            known = typical != 0
            size = size * torch.where(known, typical.abs(), typical[known].abs().log().mean().exp())
        if self.drift.positive:
            seeds = size * torch.exp(0.5 * direction) * ((rank % 7 > 0) | (chance > 0))
        else:
            seeds = size * direction
        extra = [torch.zeros_like(seeds[0])] + ([] if typical is None else [typical, typical])
        return torch.cat([torch.stack(extra), seeds])

    def _around(self, marks: Tensor) -> Tensor:
        count = self._budget // 2
        noise = seeded_normal(count + len(marks), marks.shape[-1], like=marks)[len(marks) :]
        rank = torch.arange(count, device=marks.device)
        centres = marks[rank // 2 % len(marks)]
        noise = noise * torch.logspace(-0.7, 0.5, count, dtype=marks.dtype, device=marks.device)[:, None]
        ruler = Ruler(marks, self.drift.positive)
        if self.drift.positive:
            return (centres + 50 * ruler.floor) * noise.exp()
        return centres + 0.5 * ruler.scale * noise

    def _between(self, marks: Tensor) -> Tensor:
        """Points on the lines between pairs of marks, the nearest pairs first."""
        ruler = Ruler(marks, self.drift.positive)
        first, second = torch.triu_indices(len(marks), len(marks), 1, device=marks.device)
        order = ruler.distance(marks[first], marks[second]).argsort(stable=True)[: self._budget // 3]
        a, b = marks[first[order], None], marks[second[order], None]
        count = max(3, min(15, self._budget // 4 // max(1, len(order)))) | 1
        shares = torch.linspace(0, 1, count + 2, dtype=a.dtype, device=a.device)[1:-1, None]
        lines = [torch.lerp(a, b, shares)]
        if self.drift.positive and not self.drift.translates:
            lines.append(torch.lerp(ruler.coordinates(a), ruler.coordinates(b), shares).exp())
        seeds = torch.cat(lines).flatten(0, 1)
        return seeds if self.drift.translates else seeds.repeat_interleave(2, 0)
