"""Gradient descent-ascent: Zakine and Vanden-Eijnden, Phys. Rev. X 13, 041044 (2023)."""

from torchmam._solvers.gda.levels import solve
from torchmam._solvers.gda.relaxation import search
from torchmam._solvers.gda.settings import GDA

__all__ = ["GDA", "search", "solve"]
