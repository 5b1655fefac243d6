"""The saddle that a path crosses: polished densely for few variables, and matrix-free for a large field."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from torchmam._dynamics.chart import chart_for
from torchmam._dynamics.derivatives import linearise
from torchmam._dynamics.fixed_points import polish, spectrum, unstable_count
from torchmam._dynamics.system import System
from torchmam._solvers.gda.frame import Frame
from torchmam._solvers.gda.settings import GDA
from torchmam._solvers.gda.stability import count_unstable, jacobian

_DENSE = 256
_TRIED = 4  # slow points of a path that are polished


def find_saddle(system: System, phi: Tensor, p: Tensor, spent: Tensor) -> tuple[Tensor | None, int | None]:
    """The saddle at the top of the costliest climb of `phi, p (M + 1, n)`, and its unstable directions.

    `spent (M + 1,)` is the action up to each point. The slowest point need not be near a fixed point.
    """
    frame = Frame(system, phi[None], p[None], None, GDA())
    x, y = (part[0] for part in frame.lower(phi[None], p[None]))
    # The path passes the saddle only roughly where the approach is slow, since there it costs nothing.
    reach = 0.25 * float(vector_norm(x, dim=-1).max())
    speed, push = vector_norm(_lag(system, frame, phi[None])[0], dim=-1), vector_norm(y, dim=-1)
    padded = pad(speed, (1, 1), value=math.inf)
    slow = (speed <= padded[:-2]) & (speed <= padded[2:]) & (push < 0.2 * push.max()) & (spent > 0)
    if spent[-1] - spent[-4] < 1e-6 * spent[-1]:
        slow[-1] = False  # the path comes down to its end, which is therefore no saddle
    indices = slow.nonzero().squeeze(-1)
    best: tuple[Tensor | None, int | None] = (None, None)
    highest = below = 0.0
    for index in sorted(indices[speed[indices].argsort()[:_TRIED]].tolist()):
        if phi.shape[-1] <= _DENSE:
            point, unstable = _polish_dense(system, phi, index)
        else:
            point, unstable = _polish_large(system, frame, phi[index], 0.2 * reach)
        if point is None or vector_norm(frame.basis.analyse((point - phi[index])[None, None], 0)) > reach:
            continue
        climb, below = float(spent[index]) - below, float(spent[index])
        if unstable != 0 and climb > max(highest, 1e-3 * float(spent[-1])):
            best, highest = (point, unstable), climb
    return best


def _lag(system: System, frame: Frame, phi: Tensor) -> Tensor:
    """The drift over each mode's rate: roughly, how far `phi (1, K, n)` is from rest, in the frame."""
    return frame.basis.analyse(system.drift(phi), 0) / frame.rates


def _polish_dense(system: System, path: Tensor, index: int) -> tuple[Tensor | None, int | None]:
    chart = chart_for(system, path[None], system.model._conserved(), logs=False)
    z = chart.coordinates(path[None])
    scale = z.amax(1) - z.amin(1)
    point, converged = polish(chart, z[:, index], scale.clamp_min(1e-3 * scale.max()))
    if not converged.all():
        return None, None
    return chart.state(point)[0], int(unstable_count(spectrum(linearise(chart, point)[1])))


def _polish_large(
    system: System, frame: Frame, phi: Tensor, reach: float
) -> tuple[Tensor | None, int | None]:
    """Newton's method with GMRES, preconditioned by the rates that GDA uses."""
    phi = phi[None, None]
    for _ in range(12):
        lag = _lag(system, frame, phi).flatten().cpu().numpy()
        if np.linalg.norm(lag) < 1e-9 * reach:
            return phi[0, 0], count_unstable(system, frame, phi)
        if not np.isfinite(lag).all():
            break
        step = gmres(_operator(system, frame, phi), -lag, rtol=1e-3, restart=60, maxiter=2)[0]
        step *= min(1.0, reach / max(float(np.linalg.norm(step)), 1e-300))
        phi = phi + frame.basis.synthesise(phi.new_tensor(step)[None, None], 0)
    return None, None


def _operator(system: System, frame: Frame, phi: Tensor) -> LinearOperator:
    """The derivative of `_lag`."""
    product, size = jacobian(system, frame, phi), frame.rates.shape[-1]

    def apply(vector: np.ndarray) -> np.ndarray:
        return (product(phi.new_tensor(vector).reshape(1, 1, -1)) / frame.rates).flatten().cpu().numpy()

    return LinearOperator((size, size), apply, dtype=np.float64)
