"""The picture at the top of the README: an escape in two variables, and nucleation on a ring.

On the left is the Maier-Stein model at beta = 10, and on the right the Schlögl ring at gamma = 4.
A few seconds.
"""

import numpy as np
from _figure import DOWN, UP, figure, flow, save, show

import torchmam

SITES = 40
canvas, (left, right) = figure(2, width=4.6, height=3.1, width_ratios=(1, 1.1))

plane = torchmam.models.MaierStein(beta=10.0)
there, back = torchmam.minimize_action(plane, [[-1, 0], [1, 0]], [[1, 0], [-1, 0]])
flow(left, plane, -1.25, 1.25)
for result, side, ink, style in ((there, 1, UP, "-"), (back, -1, DOWN, "--")):
    x, y = result.path.numpy().T  # the mirror image of a path is as likely
    left.plot(x, side * abs(y), style, color=ink, linewidth=2.5)
left.set(ylim=(-0.55, 0.55), aspect="auto", title=f"Escape from a well: S = {there.action:.5f}")

ring = torchmam.models.Schlogl(gamma=4.0, sites=SITES)
up = torchmam.minimize_action(ring, *torchmam.stable_states(ring).values())
path = np.roll(up.path.numpy(), SITES // 2 - int(up.saddle.argmax()), 1)
along = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
mesh = right.pcolormesh(along / along[-1], np.arange(SITES), path.T, shading="gouraud")
nucleus = along[(up.path - up.saddle).norm(dim=1).argmin()] / along[-1]
right.axvline(nucleus, color="white", linestyle="--", linewidth=1)
right.text(nucleus - 0.015, 1.5, "critical nucleus", color="white", ha="right")
right.set(xlabel="share of the path", ylabel="site", title=f"Nucleation on a ring: S = {up.action:.5f}")
canvas.colorbar(mesh, ax=right, label="concentration", pad=0.02)

show({"Maier-Stein": there, "Schlögl ring": up})
save(canvas, "overview")
