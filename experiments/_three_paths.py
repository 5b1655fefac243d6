"""The paper's recurring figure: both minimum action paths beside the heteroclinic orbit."""

from _figure import save, show

import torchmam
from torchmam import plots


def draw(model, name, tolerance=None):
    low, high = torchmam.stable_states(model, saddles=False).values()
    up, down = torchmam.minimize_action(model, [low, high], [high, low], tolerance=tolerance)
    forward, backward = torchmam.string_method(model, low, high, initial=up.path)  # on the same side as up
    results = {"up": up, "heteroclinic, up": forward, "down": down}
    show(results | {"heteroclinic, down": backward})
    print(f"states: {low.mean():.6f} and {high.mean():.6f}")
    save(plots.paths(model, results), name)
