"""The preconditioner: the exact inverse of the Hessian that a path would have near its ends.

There each white mode costs `(x'^2 + rate^2 x^2) / 2`, and one change of basis in time makes that diagonal
for every rate at once. This is the fast diagonalisation of Lynch, Rice and Thomas, Numer. Math. 6, 185
(1964). Its cost is two matrix products and two Fourier transforms, with no sweep over the elements.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchmam._dynamics.white_modes import WhiteModes
from torchmam._memory import pass_size
from torchmam._solvers.newton.mesh import Mesh


class SpaceTime:
    """From forces on the coefficients `(1, E, P + 1, n)` of one mesh to a move that keeps its fixed ends.

    `damping` adds that multiple of each element's mass. `loudness (1, E, Q, n)` scales the noise.
    """

    def __init__(
        self, mesh: Mesh, modes: WhiteModes, damping: Tensor, loudness: Tensor | None, *, free_end: bool
    ) -> None:
        self._modes, basis, h = modes, mesh.basis, mesh.durations[0, :, None, None]
        typical = modes.rate.median().clamp_min(1e-100)
        unknowns = _unknowns(mesh, free_end)
        stiffness = basis.slopes.mT * basis.weights @ basis.slopes / h + damping * basis.mass
        stiffness, mass = (
            unknowns.flatten(0, 1).mT @ (part @ unknowns).flatten(0, 1)
            for part in (stiffness, basis.mass * (h * typical**2))
        )
        # Durations differ by many orders, so the mass is set against a sum that stays well conditioned.
        unit = (stiffness + mass).diagonal().rsqrt()
        factor = torch.linalg.cholesky_ex((stiffness + mass) * unit * unit.unsqueeze(-1))[0]
        root = torch.linalg.solve_triangular(factor, unit.diag(), upper=False)
        shares, axes = torch.linalg.eigh((root @ mass @ root.mT).nan_to_num(0.0, 0.0, 0.0))
        self._shapes = unknowns.flatten(0, 1) @ (root.mT @ axes)
        shares = shares.clamp(1e-15, 1 - 1e-15).unsqueeze(-1)
        self._gain = torch.addcmul(1 - shares, shares, (modes.rate / typical).square()).reciprocal_()
        self._rows = self._gain.new_empty(len(shares), mesh.coefficients.shape[-1])
        self._loudness = None
        if loudness is not None:
            middle = torch.einsum("q,zeqn->zen", basis.weights, loudness)
            nodes = 0.5 * (loudness[:, :-1, -1] + loudness[:, 1:, 0])
            self._loudness = middle.unsqueeze(2).repeat(1, 1, mesh.degree + 1, 1)
            self._loudness[:, :-1, -1], self._loudness[:, 1:, -2] = nodes, nodes

    def __call__(self, forces: Tensor, out: Tensor) -> Tensor:
        """The move may be written to `out`, since a large tensor is slow to allocate."""
        modes, loudness = self._modes, self._loudness
        if loudness is not None:
            forces = modes.keep_totals(forces) * loudness
        rows = torch.mm(self._shapes.mT, forces.view(-1, forces.shape[-1]), out=self._rows)
        size = max(1, pass_size(rows) // rows.shape[-1])
        for some, gain in zip(rows.split(size), self._gain.split(size), strict=True):
            some.copy_(modes.weighed(some, 0, gain))
        move = torch.mm(self._shapes, rows, out=out.view(-1, out.shape[-1])).view_as(out)
        return move if loudness is None else modes.keep_totals(move.mul_(loudness))


def _unknowns(mesh: Mesh, free_end: bool) -> Tensor:
    """`(E, P + 1, U)`: which unknown each coefficient is. Nodes are shared, and fixed ends have none."""
    degree, device = mesh.degree, mesh.durations.device
    local = torch.tensor([*range(degree - 1), -1, degree - 1], device=device)
    index = degree * torch.arange(mesh.elements, device=device).unsqueeze(-1) + local
    count = mesh.elements * degree - 1 + free_end
    return (index.unsqueeze(-1) == torch.arange(count, device=device)).to(mesh.durations)
