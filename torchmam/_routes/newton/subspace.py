"""Many variables, in the few directions that their paths use: a Newton step costs the cube of the size.

The first directions are those of the first paths. Each solve adds the ones in which Hamilton's equations
fail most, until the action stops changing. Saddles and descents are always those of the whole system.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmam._dynamics.chart import Chart, spanned_chart, wants_logs
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.graph import FixedPoint
from torchmam._dynamics.preconditioner import Preconditioner
from torchmam._limits import BLOCKS, MOST_DENSE, SMALL
from torchmam._numerics.krylov import orthonormal
from torchmam._numerics.seeded import seeded_normal
from torchmam._problem.result import Result
from torchmam._routes.survey import FirstPath, Survey
from torchmam._solvers.newton.blocks import BlockSolver
from torchmam._solvers.newton.settings import Newton

SHARE = 0.3  # of the tolerance, for the directions left out
_KEPT = 3e-3  # of a first path's largest singular value
_SOLVED = 1e-7  # the same for a neighbouring result with a few noises, which holds its whole cascade
_CLOSE = 3e-3  # of the action: from here a few steps in all variables are cheaper than another subspace
_BELOW = 5  # the most directions of a saddle, and saddles below it, that are held
_NOISES = 32
_SLIGHT = 1e-3  # a momentum, over the span
_CASCADE = 1e-4  # in place of `_ADDED`, with a few noises: the other modes follow them in a long cascade
_OLDER = 0.3  # the weight of the change before the last
_RANK = 1e-7
_ADDED = 0.03  # of the residual's


def fits(variables: int, budget: float) -> bool:
    """Whether the dense blocks of a typical path do."""
    solver = BlockSolver()
    return 24 * solver.element_bytes(variables, solver.degree(variables)) <= budget


class Subspace:
    """Orthonormal `axes (m, n)`, in units of each variable's span, shared by a batch of problems."""

    def __init__(self, survey: Survey, paths: Sequence[FirstPath], settings: Newton) -> None:
        self.survey, self.budget = survey, BlockSolver().budget(settings, survey.ends)
        self.whole_fits = fits(survey.variables, self.budget)
        self.units = survey.scales.span.mean(0)[0]
        self.axes: Tensor | None = None
        self._noise_held = False
        self._actions: dict[int, list[float]] = {}
        self._idle = 0  # rounds that found no direction to add
        self.finishes_whole = survey.variables <= BLOCKS and self.whole_fits  # whose Hessian tests every way
        if self.finishes_whole and not all(survey.low_rank):
            return
        if any(ends.origin or ends.goal for ends in survey.kinds) or survey.system.model._radial_rates():
            return
        if survey.variables <= SMALL or wants_logs(survey.system, survey.ends):  # logarithms span no plane
            return
        self.axes = orthonormal((survey.ends[:, 1] - survey.ends[:, 0]) / self.units, survey.ends[0, :0])
        self._hold(paths)
        self._noise_held = self._hold_noise()
        for path in paths:
            offsets = (path.guess.path - survey.ends[path.owner, 0]) / self.units
            share = _SOLVED if self._noise_held and path.guess.memory else _KEPT
            self._add(offsets[: None if path.top is None else path.top + 1], share)
            if path.guess.momentum is not None and not self._noise_held:
                self._add(path.guess.momentum * self.units, _KEPT)

    def chart(self) -> Chart | None:
        """The present subspace, or `None` once it is no better than the whole."""
        axes, survey = self.axes, self.survey
        if (
            axes is None
            or not fits(len(axes), self.budget)
            or (self.whole_fits and len(axes) > 0.6 * survey.variables)
        ):
            return None
        return spanned_chart(survey.system, survey.ends[:, 0], axes, self.units)

    def enlarge(self, results: Sequence[Result], paths: Sequence[FirstPath]) -> list[float]:
        """Add directions for these results. Returns about what each action misses without them."""
        assert self.axes is not None
        survey, axes, errors = self.survey, self.axes, []
        self._hold(paths)
        for owner, result in enumerate(results):
            assert result._quadrature is not None
            system, (phi, theta, dt) = survey.system.select([owner]), result._quadrature
            if self._noise_held:
                errors.append(self._follow(owner, result))
                continue
            diagonal = Preconditioner(system, survey.ends[owner, None])
            basis, rate, noise = diagonal.spectra
            p = system.weight * theta
            _, force, velocity = (
                part.nan_to_num(0.0, 0.0, 0.0) for part in system.gradients(phi[None], p[None])
            )
            force = _across(force * self.units, axes) / self.units
            velocity = _across(velocity / self.units, axes) * self.units
            push, slip = (basis.analyse(diagonal.keep_totals(part), 0) for part in (force, velocity))
            gain = (push * slip).abs() / rate + 0.5 * noise * (push / rate) ** 2
            errors.append((gain.sum(-1) @ dt).item())
            root = dt.sqrt().unsqueeze(-1)
            moves = diagonal.solve(velocity)[0] / self.units / ((phi - phi[0]) / self.units).abs().max()
            pushes = diagonal.solve(force)[0] * self.units / (p * self.units).abs().max().clamp_min(1e-300)
            rows = _across(root.repeat(2, 1) * torch.cat([moves, pushes]), self.axes)
            self._add(rows, _ADDED, max(4, len(axes) // 2))
        self._idle = (self._idle + 1) * (len(self.axes) == len(axes))
        close = all(error < _CLOSE * result.action for error, result in zip(errors, results, strict=True))
        if self._idle == 2 or (self.finishes_whole and close):
            self.axes = None
        return errors

    def _follow(self, owner: int, result: Result) -> float:
        """With a few noises, add where the drift leads. What is missed then counts to first order and with
        either sign, so the last two changes of the action stand for it.
        """
        assert self.axes is not None
        assert result._quadrature is not None
        system, (phi, _, dt) = self.survey.system.select([owner]), result._quadrature
        slip = (
            _across(system.drift(phi[None])[0].nan_to_num(0.0, 0.0, 0.0) / self.units, self.axes) * self.units
        )
        if system.width > MOST_DENSE:
            moves = Preconditioner(system, self.survey.ends[owner, None]).solve(slip[None])[0]
        else:
            jacobian = linearise(system, self.survey.ends[owner, :1])[1][0].nan_to_num(0.0, 0.0, 0.0)
            moves = torch.linalg.solve_ex(torch.eye(system.width).to(dt) / dt.sum() - jacobian, slip.mT)[0].mT
        rows = _across(dt.sqrt().unsqueeze(-1) * moves / self.units, self.axes)
        self._add(rows, _CASCADE, max(6, len(self.axes) // 3))
        actions = self._actions.setdefault(owner, [math.inf] * 2)
        actions.append(result.action.item())
        before = abs(actions[-2] - actions[-3]) if len(actions) > 3 else math.inf
        return max(abs(actions[-1] - actions[-2]), _OLDER * before)

    def _hold(self, paths: Sequence[FirstPath]) -> None:
        """Saddles must lie in the subspace exactly, with the directions in which a symmetry may break."""
        for path in paths:
            saddles = [path.crossing.saddle] if path.crossing else []
            if saddles and saddles[0].unstable > 1:  # the path will be tried on to those below it
                saddles += [point for point in self.survey.graphs[path.owner].passes if point.descents][
                    -_BELOW:
                ]
            for saddle in (top for top in saddles if isinstance(top, FixedPoint)):
                rows = torch.cat(
                    [(saddle.state - self.survey.ends[path.owner, 0])[None], saddle.directions[:_BELOW]]
                )
                self._add(normalize(rows / self.units, dim=-1), 1e-9)

    def _hold_noise(self) -> bool:
        """A few noises must lie in the subspace whole, or it would have others that the system lacks.

        The other directions then only follow the drift, and those of the momentum would only disturb them.
        """
        survey = self.survey
        if not all(modes.degenerate for modes in survey.modes):
            return False
        ends = survey.ends.repeat(1, _NOISES, 1)
        pushes = _SLIGHT * seeded_normal(*ends.shape[1:], like=ends).expand_as(ends) / self.units
        ahead, behind = (survey.system.velocity(ends, p)[1] for p in (pushes, -pushes))
        rows = ((ahead - behind) / self.units).flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
        if held := bool(torch.linalg.matrix_rank(rows, rtol=_RANK) <= _NOISES):
            self._add(rows, _RANK)
        return held

    def _add(self, rows: Tensor, share: float, most: int | None = None) -> None:
        """The leading directions of `rows (K, n)` across the axes, down to `share` of the size of `rows`."""
        assert self.axes is not None
        if (laws := self.survey.system.laws) is not None:
            rows = _across(rows, torch.linalg.qr((laws * self.units).mT)[0].mT)
        rows = rows.nan_to_num(0.0, 0.0, 0.0)
        _, sizes, leading = torch.linalg.svd(_across(rows, self.axes), full_matrices=False)
        if len(new := leading[sizes > share * rows.norm()][:most]):
            self.axes = torch.cat([self.axes, orthonormal(new, self.axes)])


def _across(rows: Tensor, axes: Tensor) -> Tensor:
    return rows - rows @ axes.mT @ axes
