"""The Ginzburg-Landau field nucleates on the way up and stays flat on the way down.

rho_t = D rho_xx + rho - rho^3 + h + kappa ∫rho^2 dx + sqrt(2 eps) noise, with D = 0.005, kappa = 1 and
h = -0.5. Under a minute.
"""

from _figure import preset
from _three_paths import draw

import torchmam

size = preset(quick={"points": 24}, paper={"points": 64})
draw(
    torchmam.models.GinzburgLandau(diffusivity=0.005, kappa=1.0, h=-0.5, points=size.points),
    "ginzburg_landau_paths",
)
