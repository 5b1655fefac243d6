"""Zeros of the drift, from many rough points at once."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.derivatives import drift_and_jacobian
from torchmam._dynamics.fixed_points import is_stable, newton_step, spectrum
from torchmam._dynamics.flow import follow_flow
from torchmam._dynamics.system import System

_FACTOR = 20.0  # the most that one step multiplies or divides a concentration by
_COLLAPSE = 7  # after this many steps straight down, a concentration is tried at zero
_DAMPED = 36  # the number of steps over which following the flow gives way to Newton's method


class Drift:
    """The drift of one model at points `(K, n)`, where `laws @ x = totals`.

    A relaxation towards the totals is added. That turns each neutral mode of a conservation law into a
    decaying one and leaves the other eigenvalues alone, with no choice of which variable to eliminate.
    """

    def __init__(self, system: System, laws: Tensor | None, anchor: Tensor | None) -> None:
        self.system, self.positive = system, system.positive
        self.laws = laws
        self.totals = None if laws is None or anchor is None else laws @ anchor
        self.translates = system.grid is not None and system.grid.cells > 1 and not isinstance(system, Chart)

    def linear(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The drift, its Jacobian, and a typical rate."""
        drift, jacobian = (part[0] for part in drift_and_jacobian(self.system, x[None]))
        rate = (jacobian * jacobian.mT).abs().sum(-1).mean(-1).sqrt().nan_to_num(1.0, 1.0)
        rate = torch.where(rate > 0, rate, 1.0)
        if self.laws is None:
            return drift, jacobian, rate
        pull = rate[:, None, None] * self._spread(x)
        return drift + (pull @ self._deficit(x)).squeeze(-1), jacobian - pull @ self.laws, rate

    def with_totals(self, x: Tensor) -> Tensor:
        """The points moved onto the totals; concentrations move by factors, and so stay positive."""
        if self.laws is None or self.totals is None:
            return x
        if not self.positive:
            return x + (self._spread(x) @ self._deficit(x)).squeeze(-1)
        one_sign = (self.laws >= 0).all(-1) | (self.laws <= 0).all(-1)
        x = x * ~(self.laws[one_sign & (self.totals == 0)] != 0).any(0)
        for _ in range(60):
            change = torch.where(x > 0, (self._spread(x) @ self._deficit(x)).squeeze(-1) / x, 0.0)
            size = change.nan_to_num(0.0).abs().amax(-1, keepdim=True)
            if not (size > 1e-13).any():
                break
            x = x * torch.exp(change.nan_to_num(0.0) * (2 / size).clamp_max(1))
        return x

    def zeros(self, x: Tensor, damped: Tensor | None = None, steps: int = 80) -> tuple[Tensor, Tensor]:
        """Newton's method from each point: where it ends, and its last step, which is NaN on failure.

        Points marked `damped` first take ever longer implicit Euler steps, and so favour stable states.
        """
        x, error = x.clone(), torch.full_like(x, torch.nan)
        unit = x.abs().amax(-1, keepdim=True)
        unit = torch.where(unit > 0, unit, 1.0)
        falls, live = torch.zeros_like(x), torch.arange(len(x), device=x.device)
        for count in range(steps):
            if len(live) == 0:
                break
            here = x[live]
            damping = None if damped is None or count >= _DAMPED else damped[live] * 0.6**count
            step = self._step(here, damping)
            if self.positive:
                size = here
                falls[live] = (falls[live] + 1) * (step < -0.8 * here)
                ceiling = torch.where(here > 0, _FACTOR * here, torch.inf)
                x[live] = (here + step).clamp(here / _FACTOR, ceiling) * (falls[live] < _COLLAPSE)
            else:
                reach = here.abs().amax(-1, keepdim=True)
                size = here.abs() + 1e-4 * reach + 1e-2 * unit[live]
                longest = step.abs().amax(-1, keepdim=True)
                x[live] = here + step * (0.5 * (reach + unit[live]) / longest).clamp_max(1)
            tight = 1e-8 if damping is None else 1e-8 * (damping == 0).unsqueeze(-1)
            done = (step.abs() <= tight * size).all(-1)
            error[live[done]] = step[done].abs()
            live = live[~done & (x[live].abs() < 1e100).all(-1)]
        rounding = 0.0 if self.positive else 1e-17 * x.abs().amax(-1, keepdim=True)
        return x.masked_fill(x.abs() <= 1e-3 * error + rounding, 0.0), error

    def spectra(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The eigenvalues, and whether each point is stable once its extinct species are held at zero."""
        _, jacobian, rate = self.linear(x)
        eigenvalues = spectrum(jacobian)
        extinct = self.extinct(x)
        if not extinct.any():
            return eigenvalues, is_stable(eigenvalues)
        inner = jacobian.masked_fill(extinct.unsqueeze(-1) | extinct.unsqueeze(-2), 0.0)
        return eigenvalues, is_stable(spectrum(inner - torch.diag_embed(rate.unsqueeze(-1) * extinct)))

    def extinct(self, x: Tensor) -> Tensor:
        """Which species are at zero in each fixed point, although the totals would allow them."""
        if not self.positive or not (x == 0).any():
            return torch.zeros_like(x, dtype=torch.bool)
        return (x == 0) & (self.with_totals(torch.ones_like(x[:1])) > 0)

    def flow(self, x: Tensor, marks: Tensor, targets: Tensor) -> Tensor:
        """Trails `(K, steps, n)` of the flow. Each stops near any of `targets`, which are among `marks`."""
        ruler = Ruler(marks, self.positive)
        chart: System = self.system
        if self.positive:
            eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
            chart = Chart(self.system, -(1 - 1e-9) * ruler.floor[None], eye, eye, torch.ones_like(x[0]))
        goals, radius = ruler.coordinates(targets), 0.1 * ruler.clearance(targets)

        def arrived(z: Tensor) -> Tensor:
            gaps = ((z[0, :, None] - goals) / ruler.scale).abs().amax(-1)
            lost = ~(((z[0] - ruler.coordinates(x)) / ruler.scale).abs().amax(-1) < 20)
            return ((gaps < radius).any(-1) | lost)[None]

        start, step = ruler.coordinates(x)[None], 0.1 / self.linear(x)[2][None]
        trail = follow_flow(chart, start, ruler.scale, step, arrived=arrived, tolerance=2e-3, max_steps=400)
        return (trail[0][0].exp() - ruler.floor).clamp_min(0) if self.positive else trail[0][0]

    def _step(self, x: Tensor, damping: Tensor | None) -> Tensor:
        drift, jacobian, rate = self.linear(x)
        if damping is not None:
            jacobian = jacobian - torch.diag_embed((damping * rate).unsqueeze(-1).expand_as(x))
        size = self._sizes(x)
        jacobian = jacobian * size.unsqueeze(-2) / size.unsqueeze(-1)
        if self.translates:
            step = size * newton_step(jacobian, drift / size, 1e-3 * rate)
        else:
            step = -size * torch.linalg.solve_ex(jacobian, (drift / size).unsqueeze(-1))[0].squeeze(-1)
        still = (drift == 0).all(-1, keepdim=True)
        if self.positive:  # rounding must not revive an extinct species
            still = still | ((x == 0) & (drift.abs() <= 1e-6 * rate.unsqueeze(-1) * size))
        return step.masked_fill(still, 0.0)

    def _sizes(self, x: Tensor) -> Tensor:
        if not self.positive:
            return torch.ones_like(x)
        largest = x.amax(-1, keepdim=True)
        return torch.where(x > 0, x, 1e-14 * torch.where(largest > 0, largest, 1.0))

    def _spread(self, x: Tensor) -> Tensor:
        """`(K, n, k)`: how a change of the totals is shared out, in proportion to what there is."""
        assert self.laws is not None
        shares = self.laws * (self._sizes(x) * torch.where(x == 0, 1e-9, 1.0) ** self.positive).unsqueeze(-2)
        gram = shares @ self.laws.mT
        gram = gram + 1e-14 * torch.diag_embed(gram.diagonal(dim1=-2, dim2=-1))
        return torch.linalg.solve_ex(gram, shares)[0].mT

    def _deficit(self, x: Tensor) -> Tensor:
        assert self.laws is not None
        assert self.totals is not None
        return (self.totals - x @ self.laws.mT).unsqueeze(-1)


class Ruler:
    """Distances that suit a set of `marks (K, n)`: by ratio for concentrations, by their range otherwise."""

    def __init__(self, marks: Tensor, positive: bool) -> None:
        self.marks, self.positive = marks, positive
        size = marks.abs().max()
        size = torch.where(size > 0, size, 1.0)
        self.floor = 1e-2 * torch.where(marks > 0, marks, size).amin(0)
        extent = marks.amax(0) - marks.amin(0) if len(marks) > 1 else marks[0].abs()
        widest = torch.where(extent.max() > 0, extent.max(), size)
        extent = torch.where(extent > 1e-7 * widest, extent, widest)
        self.scale = torch.full_like(extent, 4.0) if positive else extent

    def coordinates(self, x: Tensor) -> Tensor:
        return (x + self.floor).log() if self.positive else x

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return ((self.coordinates(a) - self.coordinates(b)) / self.scale).abs().amax(-1)

    def clearance(self, x: Tensor) -> Tensor:
        """From each of the points `(K, n)` to the nearest mark that is not the point itself; at most 1."""
        gaps = self.distance(x.unsqueeze(1), self.marks)
        return torch.where(gaps > 1e-6, gaps, 1.0).amin(-1).clamp_max(1)
