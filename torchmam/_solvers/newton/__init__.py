"""The default solver: a damped Newton method on piecewise polynomial paths."""

from torchmam._solvers.newton.driver import solve
from torchmam._solvers.newton.modes import sizes
from torchmam._solvers.newton.settings import Newton

__all__ = ["Newton", "sizes", "solve"]
