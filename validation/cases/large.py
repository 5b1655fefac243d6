"""Systems with too many variables for dense blocks."""

from __future__ import annotations

from typing import Any

import torchmam
from problems import large
from problems.references import down, up
from torchmam.models import Schlogl
from validation.measure import Cases, path, solve
from validation.outcome import Outcome

NUCLEUS = 0.6148150  # of the tilted Allen-Cahn equation on a line
PER_SITE = (0.3187997 - 0.2696344) / 20  # of driving two fronts, from rings of 80 and 100 sites


def allen_cahn(points: tuple[int, ...], length: float, tilt: float = 0.2, **options: Any) -> Outcome:
    """Against the free-energy barrier at the nucleus that is found."""
    model, low, high = large.allen_cahn(points, length, tilt=tilt, **options)
    result = torchmam.minimize_action(model, low, high)
    return path(result, large.free_energy(model, result.saddle, tilt) - large.free_energy(model, low, tilt))


def graph(units: int) -> Outcome:
    model, low, high, potential = large.units_on_a_graph(units)
    result = torchmam.minimize_action(model, low, high)
    return path(result, potential(result.saddle) - potential(low))


CASES: Cases = {
    "large/ring-400-up": lambda: solve(up(Schlogl(gamma=4.0, sites=400), 0.1613027)),
    "large/ring-400-down": lambda: solve(down(Schlogl(gamma=4.0, sites=400), 0.3187997 + 300 * PER_SITE)),
    "large/lattice-100x3": lambda: solve(large.schlogl_lattice((100, 3), 4.0), reference=3 * 0.1613027),
    "large/allen-cahn-64x64": lambda: solve(large.allen_cahn((64, 64), 20.0), reference=5.340070),
    "large/allen-cahn-128x128": lambda: solve(large.allen_cahn((128, 128), 64.0), reference=5.312540),
    "large/allen-cahn-10x10x10": lambda: allen_cahn((10, 10, 10), 7.5, 0.32),
    "large/allen-cahn-walls-9x8x7": lambda: allen_cahn((9, 8, 7), 7.0, 0.32, boundary="neumann"),
    "large/allen-cahn-stirred-80": lambda: solve(
        large.allen_cahn((80,), 40.0, twist=large.stirred), reference=NUCLEUS
    ),
    "large/two-components-150": lambda: solve(large.rotating_pair((150,), 75.0), reference=NUCLEUS),
    "large/maier-stein-field-40": lambda: solve(large.maier_stein_field(40, 5.0), reference=0.48306971),
    "large/ginzburg-landau-32x32": lambda: solve(
        large.ginzburg_landau((32, 32)), reference=0.04639, bound=True
    ),
    "large/neural-300": lambda: solve(large.neural(300)),
    "large/graph-300": lambda: graph(300),
}
