"""The Ginzburg-Landau model on two sites: paths of unbounded duration, and the heteroclinic orbit.

The drift of x is 8 D (y - x) + x - x^3 + kappa (x^2 + y^2) / 2, with D = 0.03 and kappa = 0.26.
A few seconds.
"""

from _figure import preset
from _three_paths import draw

import torchmam

size = preset(quick={"tolerance": 1e-3}, paper={"tolerance": 1e-6})
draw(torchmam.models.GinzburgLandauTwoSite(diffusivity=0.03, kappa=0.26), "two_site_paths", size.tolerance)
