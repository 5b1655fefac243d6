"""The default solver: a damped Newton method on piecewise polynomial paths."""

from torchmam._solvers.newton.driver import fits, solve
from torchmam._solvers.newton.settings import Newton

__all__ = ["Newton", "fits", "solve"]
