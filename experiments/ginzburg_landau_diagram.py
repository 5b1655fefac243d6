"""The phase diagram of the Ginzburg-Landau field, and the wrong line that the heteroclinic orbit gives.

rho_t = D rho_xx + rho - rho^3 + h + kappa ∫rho^2 dx + sqrt(2 eps) noise, with D = 0.005. Two uniform
states coexist between the roots of the cubic's discriminant. The paper's size takes a few minutes.
"""

import numpy as np
import scipy.optimize
from _figure import DOWN, GREY, UP, figure, preset, save

import torchmam

size = preset(quick={"points": 24, "kappas": 3}, paper={"points": 64, "kappas": 21})
model = torchmam.models.GinzburgLandau(diffusivity=0.005, points=size.points)
kappas = np.linspace(-1, 1, size.kappas)
line = torchmam.transition_line(model, "h", (-1, 1), "kappa", kappas)
critical = line.critical.numpy()
print(f"h_c(1) = {critical[-1]:.6f} ± {line.error_estimate[-1]:.0e}")
print(f"largest |h_c(kappa) + h_c(-kappa)| = {np.abs(critical + critical[::-1]).max():.1e}")


def heteroclinic_root(kappa, h):
    """Where the actions along the orbit change order, near `h`. Further down only a flat orbit is left."""
    nucleated = None

    def gap(value):
        nonlocal nucleated
        here = model.with_parameters(kappa=kappa, h=value)
        ends = torchmam.stable_states(here, saddles=False).values()
        forward, backward = torchmam.string_method(here, *ends, tolerance=1e-3, initial=nucleated)
        nucleated = forward if forward.action < backward.action else nucleated
        return (forward.action - backward.action).item()

    return scipy.optimize.brentq(gap, 0.85 * h, 1.05 * h, xtol=2e-3)


# Changing the signs of rho, kappa and h leaves the model as it is, so half of this line gives the rest.
half = np.linspace(0, 1, size.kappas // 6 + 2)[1:]
wrong = np.array([heteroclinic_root(kappa, np.interp(kappa, kappas, critical)) for kappa in half])
print("heteroclinic:", *(f"h_c({k:.2f}) = {h:.3f}" for k, h in zip(half, wrong, strict=True)))

fine = np.linspace(-1, 1, 201)
root = np.sqrt(fine**2 + 3)
lower, upper = -((root + fine) ** 2) * (2 * root - fine) / 27, (root - fine) ** 2 * (2 * root + fine) / 27
middle = np.interp(fine, kappas, critical)
canvas, axes = figure(width=5.6, height=4.4)
for bound, beyond, colour in ((lower, -1.05, DOWN), (upper, 1.05, UP)):
    axes.fill_between(fine, middle, bound, color=colour, alpha=0.15, linewidth=0)
    axes.fill_between(fine, bound, beyond, color=colour, alpha=0.4, linewidth=0)
    axes.plot(fine, bound, color=colour)
axes.plot(kappas, critical, "k.-", label="minimum action")
axes.plot(
    [*-half[::-1], *half], [*-wrong[::-1], *wrong], "--", color=GREY, label="heteroclinic orbit (wrong)"
)
for x, y, text in (
    (-0.5, -0.7, "only ρ₋"),
    (-0.6, 0.0, "ρ₋ stable"),
    (0.6, -0.05, "ρ₊ stable"),
    (0.5, 0.55, "only ρ₊"),
):
    axes.text(x, y, text, ha="center")
axes.set(xlabel="κ", ylabel="h", xlim=(-1, 1), ylim=(-1.05, 1.05))
axes.legend(fontsize="small", loc="upper right")
save(canvas, "ginzburg_landau_diagram")
