"""Where plain gradient descent-ascent of first order is stable, for the Ornstein-Uhlenbeck process.

With H = -zeta x theta + theta^2 / 2 a step is linear in u = x + alpha theta and v = x - alpha theta, with
sources f = (zeta + c) v - c u and g = (c - zeta) u - c v, where c = 1 / (2 alpha). It is stable (shaded)
where its matrix has no eigenvalue outside the unit circle. Dots are runs of torchmam.GDA that settle, and
crosses those that do not. The dashed line is the limit of an explicit scheme. The paper's size takes minutes.
"""

import itertools

import numpy as np
from _figure import DOWN, figure, preset, save

import torchmam

size = preset(quick={"intervals": 20, "grid": 8, "runs": 2}, paper={"intervals": 100, "grid": 32, "runs": 4})


def radius(zeta, alpha, dt, step, intervals):
    """The spectral radius of one step: an implicit upwind sweep of u, then one of v."""
    c, r, n = 1 / (2 * alpha), step / dt, intervals + 1
    u, v = np.eye(2 * n).reshape(2, n, -1)
    f = (zeta + c) * v - c * u
    u[-1] = -v[-1]
    for i in reversed(range(intervals)):
        u[i] = (u[i] + r * u[i + 1] + step * f[i + 1]) / (1 + r)
    g = (c - zeta) * u - c * v
    v[0] = -u[0]
    for i in range(1, n):
        v[i] = (v[i] + r * v[i - 1] + step * g[i - 1]) / (1 + r)
    return np.abs(np.linalg.eigvals(np.vstack([u, v]))).max()


def settles(zeta, alpha, dt, step, intervals):
    """Whether the solver's own residual stays finite, and ends below its peak."""
    plain = {"order": 1, "precondition": False, "refine": False, "accelerate": False, "max_steps": 300}
    solver, seen = torchmam.GDA(points=intervals + 1, alpha=alpha, step=step, **plain), []
    options = {"duration": intervals * dt, "solver": solver, "check": False, "callback": seen.append}
    torchmam.minimize_action(torchmam.models.OrnsteinUhlenbeck(zeta=zeta), [0], [1], **options)
    residuals = [progress.residual[0] for progress in seen]
    return np.isfinite(residuals).all() and (len(seen) < 3 or residuals[-1] < max(residuals))


def draw(axes, zeta, alpha, duration):
    def case(dt, step):
        return zeta, alpha, dt, step, max(4, round(duration / dt)) if duration else size.intervals

    dts, steps = np.geomspace(0.1, 5, size.grid) / zeta, np.geomspace(0.003, 10, size.grid)
    radii = np.array([[radius(*case(dt, step)) for dt in dts] for step in steps])
    axes.contourf(dts, steps, radii, [0, 1], colors=DOWN, alpha=0.3)
    axes.loglog(dts, dts, "k--", linewidth=0.9)
    tried, agree = np.linspace(2, size.grid - 3, size.runs).round().astype(int), 0
    for i, j in itertools.product(tried, tried):
        stable = settles(*case(dts[j], steps[i]))
        axes.plot(dts[j], steps[i], "k." if stable else "kx", markersize=5)
        agree += stable == (radii[i, j] <= 1)
    title = f"ζ = {zeta}, α = {alpha}, " + (f"T = {duration}" if duration else f"M = {size.intervals}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.set_title(title, fontsize="medium")
    print(f"{title}: {agree} of {len(tried) ** 2} runs agree with the eigenvalues")


canvas, panels = figure(columns=3, rows=2, width=2.9, height=2.7, sharey=True)
cases = [(1, 1, None), (5, 1, None), (5, 0.05, None), (5, 20, None), (1, 1, 10), (5, 1, 2)]
for axes, case in zip(panels.flat, cases, strict=True):
    draw(axes, *case)
canvas.supxlabel("physical step Δt")
canvas.supylabel("artificial step Δτ")
save(canvas, "stability_regions")
