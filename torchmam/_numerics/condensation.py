"""Static condensation: the unknowns inside each element are eliminated, which leaves those of the nodes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmam._numerics.dense import backward, forward, identity

_DENSE = 160  # a chain with fewer unknowns is factored as one matrix


class CondensedStages:
    """Collocation of `dx/dt = jacobian x + source` on each element, solved for the stages.

    `slopes (s, s)` or `(E, s, s)` differentiate stage values, and `jacobian (E, s, n, n)` is at the stages.

    Attributes:
        response: `(E, s, n, n)`, of the stages to the left node, with no source.
    """

    def __init__(self, slopes: Tensor, jacobian: Tensor) -> None:
        elements, stages, n, _ = jacobian.shape
        slopes, matrix = slopes.expand(elements, -1, -1), jacobian.new_zeros(elements, stages, n, stages, n)
        matrix.diagonal(dim1=2, dim2=4).add_(slopes.unsqueeze(-1))
        matrix.diagonal(dim1=1, dim2=3).sub_(jacobian.movedim(1, -1))
        self._factor = torch.linalg.lu_factor_ex(matrix.view(elements, stages * n, -1))[:2]
        del matrix, jacobian  # they would add to the peak of memory
        self.response = self.solve(slopes.sum(-1)[..., None, None] * slopes.new_ones(n).diag())

    def solve(self, sources: Tensor) -> Tensor:
        """The stages `(E, s, n, k)` for `k` sources, with the left nodes at zero."""
        return torch.linalg.lu_solve(*self._factor, sources.flatten(1, 2)).view(sources.shape)


class CondensedCholesky:
    """The factor of a sum of element matrices `(B, E, m, m)`, where `definite (B,)`.

    An element's last `2 n` unknowns are its left node and its right one, which its neighbours share. The
    first node and the last are held at zero, unless `free (B, 2)` is 1 for them. `stiffen` may add in place
    to the diagonal blocks of the nodes, which with no `free` are only the inner ones. With `early`, the work
    stops once any element is found indefinite, and there is then nothing to solve with.
    """

    def __init__(
        self,
        matrices: Tensor,
        n: int,
        free: Tensor | None,
        stiffen: Callable[[Tensor], None] | None = None,
        *,
        early: bool = False,
    ) -> None:
        self.inner, failures = torch.linalg.cholesky_ex(matrices[..., : -2 * n, : -2 * n])
        self._n, self._free = n, None if free is None else free[..., None, None]
        self.definite = (failures == 0).all(1)
        if early and not self.definite.all():
            return
        self._link = forward(self.inner, matrices[..., : -2 * n, -2 * n :])
        ends = matrices[..., -2 * n :, -2 * n :] - self._link.mT @ self._link
        diagonal, upper = self._at_nodes(ends[..., :n, :n], ends[..., n:, n:]), ends[..., :n, n:]
        if self._free is None:
            upper = upper[:, 1:-1]
        else:  # an end that is held has no link to its neighbour
            diagonal[:, :: upper.shape[1]] += (1 - self._free) * identity(upper)
            upper[:, 0] *= self._free[:, 0]
            upper[:, -1] *= self._free[:, 1]
        if stiffen is not None:
            stiffen(diagonal)
        self._nodes = BlockCholesky(diagonal, upper)
        self.definite = self.definite & self._nodes.definite

    def solve(self, right: Tensor) -> Tensor:
        """From each element's forces `(B, E, m, 1)` to its unknowns, in which neighbours repeat a node."""
        n = self._n
        inner = forward(self.inner, right[:, :, : -2 * n])
        ends = right[:, :, -2 * n :] - self._link.mT @ inner
        nodes = self._nodes.solve(self._at_nodes(ends[:, :, :n], ends[:, :, n:]))
        nodes = pad(nodes, (0, 0, 0, 0, 1, 1)) if self._free is None else nodes
        ends = torch.cat([nodes[:, :-1], nodes[:, 1:]], 2)
        return torch.cat([backward(self.inner, inner - self._link @ ends), ends], 2)

    def _at_nodes(self, left: Tensor, right: Tensor) -> Tensor:
        """The sum of the shares of the elements that meet at each node."""
        shared = right[:, :-1] + left[:, 1:]
        if self._free is None:
            return shared
        return torch.cat([left[:, :1] * self._free[:, :1], shared, right[:, -1:] * self._free[:, 1:]], 1)


class BlockCholesky:
    """The factor of `diagonal (B, N, n, n)` with `upper (B, N - 1, n, n)`, where `definite (B,)`.

    Cyclic reduction takes log N batched steps, where a sweep would take N.
    """

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        batch, count, n, _ = diagonal.shape
        self.rest: BlockCholesky | None = None
        if count == 1 or batch * (count * n) ** 2 <= _DENSE**2 * 4:
            blocks = torch.diag_embed(diagonal.movedim(1, -1), dim1=1, dim2=3)
            blocks += torch.diag_embed(upper.mT.movedim(1, -1), offset=-1, dim1=1, dim2=3)
            self.factor, failures = torch.linalg.cholesky_ex(blocks.reshape(batch, count * n, count * n))
            self.definite: Tensor = failures == 0
            return
        if count % 2 == 0:
            eye = torch.eye(n, dtype=diagonal.dtype, device=diagonal.device)
            diagonal = torch.cat([diagonal, eye.expand(batch, 1, n, n)], 1)
            upper = pad(upper, (0, 0, 0, 0, 0, 1))
        self.factor, failures = torch.linalg.cholesky_ex(diagonal[:, 0::2])
        self.before = forward(self.factor[:, :-1], upper[:, 0::2])
        self.after = forward(self.factor[:, 1:], upper[:, 1::2].mT)
        self.rest = BlockCholesky(
            diagonal[:, 1::2] - self.before.mT @ self.before - self.after.mT @ self.after,
            -self.after[:, :-1].mT @ self.before[:, 1:],
        )
        self.definite = self.rest.definite & (failures == 0).all(1)

    def solve(self, right: Tensor) -> Tensor:
        """`(B, N, n, 1) -> (B, N, n, 1)`."""
        if self.rest is None:
            return backward(self.factor, forward(self.factor, right.flatten(1, 2))).reshape(right.shape)
        count = right.shape[1]
        right = pad(right, (0, 0, 0, 0, 0, 1 - count % 2))
        even = forward(self.factor, right[:, 0::2])
        odd = self.rest.solve(right[:, 1::2] - self.before.mT @ even[:, :-1] - self.after.mT @ even[:, 1:])
        even[:, :-1] -= self.before @ odd
        even[:, 1:] -= self.after @ odd
        solution = torch.empty_like(right)
        solution[:, 0::2], solution[:, 1::2] = backward(self.factor, even), odd
        return solution[:, :count]
