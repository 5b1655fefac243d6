"""The Maier-Stein model: the minimum action path leaves the heteroclinic orbit.

The drift is (x - x^3 - beta x y^2, -(1 + x^2) y), with beta = 10 and unit noise. A few seconds.
"""

from _figure import preset, save, show

import torchmam
from torchmam import plots

size = preset(quick={"tolerance": 1e-3}, paper={"tolerance": 1e-7})
model = torchmam.models.MaierStein(beta=10.0)
results = {
    "minimum": torchmam.minimize_action(model, [-1, 0], [1, 0], tolerance=size.tolerance),
    "heteroclinic": torchmam.string_method(model, [-1, 0], [1, 0])[0],
}
show(results)
save(plots.paths(model, results), "maier_stein")
