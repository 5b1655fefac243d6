"""States of a field that are the same in every cell."""

from __future__ import annotations

import torch
from scipy import fft
from torch import Tensor

from torchmam._dynamics.chart import Chart
from torchmam._dynamics.stability import spectrum
from torchmam._dynamics.system import System
from torchmam.models._grid import Grid


def uniform_system(system: System, grid: Grid, like: Tensor) -> System:
    """The system with one variable for each component. A model that can give one cell alone saves work."""
    if hasattr(system.model, "_one_cell"):
        return System([system.model._one_cell()], like[:: grid.cells])
    basis = torch.eye(grid.components, dtype=like.dtype, device=like.device).repeat_interleave(grid.cells, 1)
    return Chart(system, torch.zeros_like(like)[None], basis, basis / grid.cells)


def is_uniform(grid: Grid, states: Tensor) -> bool:
    fields = states.unflatten(-1, (grid.components, grid.cells))
    return bool(((fields - fields[..., :1]).abs() <= 1e-12 * fields.abs().amax(-1, keepdim=True)).all())


def is_homogeneous(system: System, grid: Grid, like: Tensor) -> bool:
    """Whether the drift treats all cells alike, so that a uniform state stays uniform."""
    levels = torch.linspace(0.31, 1.73, 3 * grid.components, dtype=like.dtype, device=like.device)
    probes = levels.reshape(1, -1, 3).mT.repeat_interleave(grid.cells, -1)
    drift = system.drift(probes).nan_to_num(0.0, 0.0, 0.0).unflatten(-1, (grid.components, grid.cells))
    ripple = torch.arange(grid.size, dtype=like.dtype, device=like.device).square().sin()
    stiff = system.drift(probes * (1 + 0.1 * ripple)).nan_to_num(0.0, 0.0, 0.0).abs().max()
    return bool((drift - drift[..., :1]).abs().max() <= 1e-11 * stiff)


def uniform_spectrum(system: System, grid: Grid, state: Tensor) -> Tensor:
    """All eigenvalues at a uniform state, wave by wave, from the response to a kick in the first cell."""
    with torch.enable_grad():
        x = state.repeat(1, grid.components, 1).requires_grad_()
        p = torch.zeros_like(x, requires_grad=True)
        (drift,) = torch.autograd.grad(system.energy(x, p).sum(), p, create_graph=True)
        (rows,) = torch.autograd.grad(drift[0, :, :: grid.cells].trace(), x, materialize_grads=True)
    response = grid.unflatten(rows[0]).cpu().numpy()
    kick = 0 * response[0, 0]
    kick.flat[0] = 1
    transform, axes = fft.fftn if grid.boundary == "periodic" else fft.dctn, range(-len(grid.shape), 0)
    symbol = torch.from_numpy(transform(response, axes=axes) / transform(kick))
    return spectrum(symbol.flatten(2).movedim(-1, 0)).flatten().to(state.device)
