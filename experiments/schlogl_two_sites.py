"""The Schlögl model in two boxes: the two transitions and the heteroclinic orbit all differ.

Each box has births at 0.8 + 3.1 x^2 and deaths at 2.9 x + x^3; molecules hop at rate gamma = 0.05.
A few seconds.
"""

from _figure import preset
from _three_paths import draw

import torchmam

size = preset(quick={"tolerance": 1e-3}, paper={"tolerance": 1e-6})
draw(torchmam.models.Schlogl(sites=2, gamma=0.05), "schlogl_two_sites", size.tolerance)
