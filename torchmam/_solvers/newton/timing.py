"""Sharing a fixed duration among the elements.

Newton's method keeps their times fixed, so a sharp event that refinement has pinned down cannot move to a
better moment. The sign is an `H` that is not constant along the path.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchmam._solvers.newton.boundary_problem import BoundaryProblem
from torchmam._solvers.newton.legendre import Iterate, settle, time_costs

_STEPS = 12


def retime(bvp: BoundaryProblem, point: Iterate, worthwhile: float) -> Iterate:
    """One path with the durations that suit it best, or `point` if they gain less than `worthwhile`."""
    best, accuracy, most = point, point.action.new_tensor([0.1 * worthwhile]), 3.0
    for _ in range(_STEPS):
        durations, saving = _shared(bvp, best, most)
        if not saving > worthwhile:
            break
        trial = settle(bvp, best.mesh._replace(durations=durations), accuracy)
        best, most = (trial, most) if trial.action < best.action else (best, most**0.4)
    return best if best.action < point.action - worthwhile else point


def _shared(bvp: BoundaryProblem, point: Iterate, most: float) -> tuple[Tensor, Tensor]:
    """The durations, within a factor `most`, that give every element one energy, and their likely gain."""
    basis, h = point.mesh.basis, point.durations
    compliance = bvp.solver.compliance(bvp, basis.values @ point.coefficients, point.momenta)
    along, flow = (vecdot(v, compliance(v)) for v in (basis.slopes @ point.coefficients, point.by_p))
    moving, waiting = time_costs(along, flow, point.energy, basis.weights)
    own = moving / h**2 - waiting  # twice each element's energy; the common one lies among them
    low, high = own.amin(-1, keepdim=True), own.amax(-1, keepdim=True)
    for _ in range(8):
        levels = torch.lerp(low, high, torch.linspace(0, 1, 33, dtype=h.dtype, device=h.device)).mT
        options = (moving / (waiting + levels).clamp_min(1e-300)).sqrt().clamp(h / most, h * most)
        last = ((options.sum(-1) > h.sum()).sum() - 1).clamp(0, 31)
        low, high = levels[last, None], levels[last + 1, None]
    # Elements that only wait switch all at once, so the two sides are mixed to keep the total.
    longer, shorter = options[last], options[last + 1]
    share = ((h.sum() - shorter.sum()) / (longer.sum() - shorter.sum())).nan_to_num(0.0).clamp(0, 1)
    new = torch.lerp(shorter, longer, share).unsqueeze(0)
    new = new * (h.sum() / new.sum())
    return new, 0.5 * (moving * (1 / h - 1 / new) + waiting * (h - new)).sum()
