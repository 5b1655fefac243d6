"""Which simulation a model gets."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchmam._analysis.simulation.euler import EulerMaruyama
from torchmam._analysis.simulation.gillespie import Gillespie
from torchmam._analysis.simulation.inputs import Report
from torchmam._analysis.simulation.scales import time_step
from torchmam._checks import as_count, as_number
from torchmam._dynamics.system import System
from torchmam._errors import InputError
from torchmam.models._langevin import Langevin

_PER_PERIOD = 200  # steps, of the forcing
_FEWEST_STEPS = 1000  # the rates at a start say little about where a run will go


def engine_for(
    system: System, states: Tensor, horizon: float, step: Any, seed: Any, report: Report
) -> Gillespie | EulerMaruyama:
    """For runs that last at most `horizon`, and visit `states (K, n)`."""
    model, seed = system.model, as_count(seed, "seed", at_least=0)
    if seed >= 2**63:
        raise InputError(f"seed must be below 2^63, not {seed}")
    if hasattr(model, "_kinetics"):
        if step is not None:
            raise InputError(
                "step is for diffusions; a reaction network is simulated exactly, with no time step"
            )
        return Gillespie(model._kinetics(), model._grid, model._conserved(), seed, report)
    if not isinstance(model, Langevin):
        raise InputError(
            f"a {type(model).__name__} cannot be simulated with noise; a ReactionNetwork, Schlogl, "
            "a Diffusion, a Field and the built-in diffusions can"
        )
    if step is None:
        step = min(time_step(system, states), horizon / _FEWEST_STEPS)
        if system.clocked and system.wraps is not None and system.wraps[-1]:
            step = min(step, system.wraps[-1].item() / _PER_PERIOD)
    return EulerMaruyama(model, min(as_number(step, "step", above=0), horizon), seed, states[0], report)
