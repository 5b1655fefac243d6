"""Faults in a user's function that raise nothing and give a wrong action.

They are sought all around the ends. The straight line between them often lies in a plane of symmetry, where
a faulty term vanishes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.system import System
from torchmam._errors import InputError, is_out_of_memory
from torchmam._numerics.seeded import seeded_normal

_POINTS = 12
_FEWEST_POINTS = 4
_MOST_NUMBERS = 2**20  # in all points together, unless the fewest hold more
_SPREADS = (0.25, 1e-3)  # of the distance between the ends; the second is for a function with a narrow domain
_MOMENTUM = 1e-2
_STEP = 1e-4  # of a central difference, whose relative error is then near 1e-8
_MISMATCH = 1e-4  # leaves room for a function with an iterative solve inside
_ROUNDING = 1e-12

HIDDEN_REMEDY = "write it with torch operations throughout, with no NumPy, math, .detach() or .item()"


def check_functions(system: System, start: Tensor, end: Tensor) -> None:
    """Refuse a function that mixes the points of a batch, is random, or hides a part from autograd."""
    if not system.model._runs_user_code:
        return
    system = system.select([0])
    for spread in _SPREADS:
        phi, p, step = _probes(system, start[0].detach(), end[0].detach(), spread)
        try:
            usable = 2 * int(system.gradients(phi, p)[0].isfinite().sum()) >= phi.shape[1]
        except Exception as error:  # outside its domain a user's function may raise anything
            if is_out_of_memory(error):
                raise
            continue
        _check_independent(system, phi, p)
        _check_derivatives(system, phi, p, step)
        if usable:
            return


def _probes(system: System, start: Tensor, end: Tensor, spread: float) -> tuple[Tensor, Tensor, Tensor]:
    """States, momenta, and a small step from each state, all `(1, K, n)`."""
    count = max(_FEWEST_POINTS, min(_POINTS, _MOST_NUMBERS // len(start)))
    offset, momentum, direction = seeded_normal(3, count, len(start), like=start)
    if system.grid is not None:  # every other field is uniform, or its Laplacian would drown the other terms
        for noise in (offset, direction):
            noise[::2] = noise[::2, :: system.grid.cells].repeat_interleave(system.grid.cells, -1)
    shares = torch.linspace(0.03, 0.98, count, dtype=start.dtype, device=start.device)
    line = torch.lerp(start, end, shares.unsqueeze(-1))
    scale = torch.maximum((end - start).abs(), start.abs())
    scale = torch.where(scale > _ROUNDING * scale.max(), scale, torch.where(scale.any(), scale.max(), 1.0))
    phi = line + spread * scale * offset
    if system.positive:
        phi = scale = phi.abs()
    return phi[None], _MOMENTUM * system.weight * momentum[None], (_STEP * scale * direction)[None]


def _check_independent(system: System, phi: Tensor, p: Tensor) -> None:
    """Two points are tried, since a maximum over the batch may be at one of them."""
    with torch.enable_grad():
        phi, p = phi.clone().requires_grad_(), p.clone().requires_grad_()
        energy = system.energy(phi, p)[0]
        for point in (1, len(energy) - 2):
            slopes = torch.autograd.grad(energy[point], (phi, p), retain_graph=True, materialize_grads=True)
            reach = torch.cat(slopes, -1)[0].nan_to_num(0.0, 0.0, 0.0).abs().amax(-1)
            if reach.sum() - reach[point] > _ROUNDING * reach[point]:
                count = 1 if system.grid is None else len(system.grid.shape)
                axis = "dim=-1" if count == 1 else f"dim={tuple(range(-count, 0))}"
                raise InputError(
                    "the model mixes the points of a batch: its value at one depends on the others. Its "
                    f"functions get many points at once, so give {axis} to sum, mean, norm and the like "
                    f"({axis.replace('dim', 'dims')} to roll), and index with [..., i]"
                )


def _check_derivatives(system: System, phi: Tensor, p: Tensor, step: Tensor) -> None:
    """The parts of H that are odd and even in the momentum, drift and noise, may differ widely in size."""

    def parts(values: list[Tensor]) -> Tensor:
        return torch.cat([values[0] - values[1], values[0] + values[1]])

    def at(shift: float) -> Tensor:
        with torch.no_grad():
            return parts([system.energy(phi + shift * step, side * (1 + shift * _STEP)) for side in (p, -p)])

    def slope(side: Tensor) -> Tensor:
        _, by_phi, by_p = system.gradients(phi, side)
        return (by_phi * step + _STEP * by_p * side).sum(-1)

    here = at(0.0)
    size = here.abs().sum(0)
    if ((at(0.0) - here).abs() > _MISMATCH * size).any():
        raise InputError("the model gives different values for the same state; leave the noise to sigma or H")
    wide, narrow = (at(1.0) - at(-1.0)) / 2, at(0.5) - at(-0.5)
    doubt = (wide - narrow).abs()  # large at a kink, and where the function is noisy
    doubt = doubt + doubt.nanmedian(-1, keepdim=True).values
    allowed = _MISMATCH * (narrow.abs() + _STEP * here.abs()) + 10 * doubt + _ROUNDING * size
    wrong = ((narrow - parts([slope(p), slope(-p)])).abs() > allowed).any(0)
    if wrong.sum() > 1:  # one point may sit on a kink
        raise InputError(
            f"autograd's derivative of the model differs from its finite difference; {HIDDEN_REMEDY}"
        )
