"""Plain gradient descent-ascent on the Ornstein-Uhlenbeck process: its rate in tau, and its order in M.

H = -x theta + theta^2 / 2, from 0 to 1 in time T = 2. The slowest mode of the iteration is a damped
oscillator, alpha y'' + y' + alpha omega^2 y = 0 with omega^2 = 1 + (pi / T)^2, which settles fastest at
alpha = 1 / (2 omega). Under a minute.
"""

import numpy as np
from _figure import DOWN, GREY, THIRD, UP, figure, preset, save

import torchmam

size = preset(
    quick={"step": 0.02, "points": (16, 32)}, paper={"step": 0.005, "points": (16, 32, 64, 128, 256)}
)
model, duration = torchmam.models.OrnsteinUhlenbeck(), 2.0
omega, exact = np.hypot(1, np.pi / duration), 1 / (1 - np.exp(-2 * duration))


def plain(callback=None, **settings):
    solver = torchmam.GDA(precondition=False, refine=False, accelerate=False, **settings)
    options = {"duration": duration, "tolerance": 1e-12, "check": False}
    return torchmam.minimize_action(model, [0], [1], solver=solver, callback=callback, **options)


def history(alpha):
    """Artificial times, and the distance of the path from the exact one at each."""
    seen = {}
    plain(
        lambda now: seen.update({now.step: now.paths()[0]}),
        alpha=alpha,
        step=size.step,
        points=801,
        max_steps=round(8 / size.step),
    )
    path = np.sinh(np.linspace(0, duration, 801)) / np.sinh(duration)
    return size.step * np.array(list(seen)), np.array([np.std(p[:, 0].numpy() - path) for p in seen.values()])


canvas, (left, right) = figure(columns=2)
for factor, colour in ((0.4, UP), (1, DOWN), (4, THIRD)):
    alpha = factor / (2 * omega)
    tau, distance = history(alpha)
    rate = -np.roots([alpha, 1, alpha * omega**2]).real.max()
    left.semilogy(tau, distance, color=colour, label=f"2ωα = {factor}")
    left.semilogy(tau, distance[0] * np.exp(-rate * (tau - tau[0])), "--", color=colour, linewidth=0.9)
left.plot([], [], "--", color=GREY, linewidth=0.9, label="predicted rate")
left.set(xlabel="artificial time τ", ylabel="error of the path")
points = np.array(size.points)
for order, colour in ((1, UP), (2, DOWN)):
    runs = [plain(order=order, alpha=0.5 / omega, step=0.1, points=m + 1, max_steps=400) for m in size.points]
    times = [np.linspace(0, duration, m + 1) for m in size.points]
    errors = [
        np.abs(r.path[:, 0].numpy() - np.sinh(t) / np.sinh(duration)).max()
        for r, t in zip(runs, times, strict=True)
    ]
    slope = np.log2(errors[-2] / errors[-1])
    right.loglog(points, errors, "o-", color=colour, label=f"order {order}: slope −{slope:.2f}")
    print(f"order {order}: measured {slope:.2f}; action {runs[-1].action:.6f}, exactly {exact:.6f}")
right.set(xlabel="intervals M", ylabel="error of the path")
right.set_xticks(points, map(str, points))
right.set_xticks([], minor=True)
for axes in (left, right):
    axes.legend(fontsize="small")
save(canvas, "ornstein_uhlenbeck")
