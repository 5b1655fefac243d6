"""The built-in models."""

from torchmam.models._ginzburg_landau import GinzburgLandau, GinzburgLandauTwoSite
from torchmam.models._maier_stein import MaierStein
from torchmam.models._ornstein_uhlenbeck import OrnsteinUhlenbeck
from torchmam.models._schlogl import Schlogl, SchloglField
from torchmam.models._toy import Toy

__all__ = [
    "GinzburgLandau",
    "GinzburgLandauTwoSite",
    "MaierStein",
    "OrnsteinUhlenbeck",
    "Schlogl",
    "SchloglField",
    "Toy",
]
