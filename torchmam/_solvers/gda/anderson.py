"""Anderson extrapolation that cannot be drawn to a saddle of the action."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

_DEPTH = 6
_TRUST = 0.05  # the longest jump, relative to the state


class Anderson:
    """The last few moves of each member of a batch. Walker and Ni, SIAM J. Numer. Anal. 49, 1715 (2011)."""

    def __init__(self, state: Tensor) -> None:
        self._states, self._moves = (state.new_zeros(len(state), _DEPTH, state[0].numel()) for _ in range(2))
        self._eye = torch.eye(_DEPTH, dtype=state.dtype, device=state.device)
        self._gram = state.new_zeros(len(state), _DEPTH, _DEPTH)
        self._last: tuple[Tensor, Tensor] | None = None
        self._slot = 0

    def forget(self, members: Tensor) -> None:
        """Drop the history of the members marked in `(B,)`."""
        for history in (self._states, self._moves, self._gram):
            history.masked_fill_(members[:, None, None], 0.0)
        if self._last is not None:  # NaN marks the next differences as void
            self._last = self._last[0], self._last[1].masked_fill(members.unsqueeze(1), torch.nan)

    def jump(self, after: Tensor, change: Tensor) -> Tensor:
        """What to add to `after`, which the iteration reached by `change`, to land nearer its fixed point."""
        state, move = after.flatten(1), change.flatten(1)
        slot, (last_state, last_move) = self._slot, self._last or (state, move)
        torch.sub(state, last_state, out=self._states[:, slot]).nan_to_num_(0.0, 0.0, 0.0)
        newest = torch.sub(move, last_move, out=self._moves[:, slot]).nan_to_num_(0.0, 0.0, 0.0)
        self._last, self._slot = (state, move), (slot + 1) % _DEPTH
        # The history is the largest thing in memory, so one pass over it gives both products.
        overlaps, right = (torch.stack([newest, move], 1) @ self._moves.mT).unbind(1)
        self._gram[:, slot] = self._gram[:, :, slot] = overlaps
        gram = self._gram + self._eye * (1e-6 * self._gram + (self._gram == 0))
        weights = torch.linalg.solve_ex(gram, right.unsqueeze(-1))[0]
        jump = (-weights.mT @ self._states).squeeze(1).nan_to_num_(0.0, 0.0, 0.0)
        # A jump against the flow leads to a stationary path that GDA is leaving, which is no minimum.
        onward = vecdot(jump + move, move) > 0
        share = (_TRUST * vector_norm(state, dim=1) / vector_norm(jump, dim=1)).clamp_max(1)
        return (jump * torch.where(onward, share, 0.0).unsqueeze(1)).view(after.shape)
