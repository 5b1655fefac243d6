"""The checks that both kinds of simulation share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmam._checks import as_device
from torchmam._dynamics.contract import check_hamiltonian
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam._problem.inputs import checked
from torchmam._problem.problem import Problem
from torchmam.models._base import Model

Report = Callable[[float], None]  # takes the share of the work that is done


def checked_ends(
    model: Model, start: Any, end: Any, device: str | torch.device | None
) -> tuple[System, Tensor]:
    """The model as a system of one member, and both states as `(2, n)`."""
    problem = checked(Problem(model, start, end))
    ends = torch.stack([problem.start, problem.end]).detach().to(as_device(device, problem.start.device))
    system = System([model], ends[0])
    check_hamiltonian(system, ends[:1], ends[1:])
    return system, ends


def as_report(callback: Any) -> Report:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {type(callback).__name__}")
    return (lambda share: None) if callback is None else (lambda share: callback(float(share)))
