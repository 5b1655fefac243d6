"""The toy model: a nonequilibrium force reverses the stability of two fixed points that it does not move.

The drift is (f(x, y), f(y, x)), with f = D (y - x) + x - x^3 + h + nu (x - y)^2, D = 0.5 and h = -0.1.
The likelier transition is drawn thicker. A few seconds.
"""

from _figure import DOWN, UP, figure, flow, preset, save, show

import torchmam

size = preset(quick={"tolerance": 1e-3}, paper={"tolerance": 1e-6})
canvas, panels = figure(columns=2, height=4.0)
for axes, nu in zip(panels, (0.5, 1.5), strict=True):
    model = torchmam.models.Toy(nu=nu)
    low, high = torchmam.stable_states(model).values()
    up, down = torchmam.minimize_action(model, [low, high], [high, low], tolerance=size.tolerance)
    show({f"nu = {nu}, up": up, f"nu = {nu}, down": down})
    flow(axes, model, -1.4, 1.4)
    for name, result, other, colour in (("up", up, down, UP), ("down", down, up, DOWN)):
        width = 3.5 if result.action < other.action else 1.5
        axes.plot(*result.path.T, color=colour, linewidth=width, label=f"{name}: S = {result.action:.4f}")
    axes.set_title(f"ν = {nu}")
    axes.legend(loc="upper left", fontsize="small")
print(torchmam.critical_value(model, "nu", (0.5, 1.5), tolerance=size.tolerance))
save(canvas, "toy")
