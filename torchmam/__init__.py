"""Minimum action paths, critical nuclei and nonequilibrium phase diagrams."""

from torchmam import models
from torchmam._analysis.states import States, stable_states
from torchmam._api.minimize import minimize_action
from torchmam._errors import ConvergenceError, InputError, StatesError, TorchmamError
from torchmam._solvers.gda import GDA
from torchmam._solvers.newton import Newton
from torchmam._solvers.problem import Progress
from torchmam._solvers.result import Result, Results
from torchmam._storage.runs import Run
from torchmam._storage.store import load, save
from torchmam.models._diffusion import Diffusion
from torchmam.models._fast_slow import FastSlow
from torchmam.models._field import Field
from torchmam.models._hamiltonian import Hamiltonian
from torchmam.models._particles import McKeanVlasov

__all__ = [
    "GDA",
    "ConvergenceError",
    "Diffusion",
    "FastSlow",
    "Field",
    "Hamiltonian",
    "InputError",
    "McKeanVlasov",
    "Newton",
    "Progress",
    "Result",
    "Results",
    "Run",
    "States",
    "StatesError",
    "TorchmamError",
    "load",
    "minimize_action",
    "models",
    "save",
    "stable_states",
]
