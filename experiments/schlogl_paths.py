"""The Schlögl ring nucleates on the way up and stays flat on the way down.

Each of 40 boxes has births at 0.8 + 3.1 x^2 and deaths at 2.9 x + x^3; molecules hop at rate gamma = 12.
A smaller ring keeps gamma / sites^2. Under a minute.
"""

from _figure import preset
from _three_paths import draw

import torchmam

size = preset(quick={"sites": 12}, paper={"sites": 40})
draw(torchmam.models.Schlogl(sites=size.sites, gamma=12 * (size.sites / 40) ** 2), "schlogl_paths")
