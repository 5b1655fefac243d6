"""The Schlögl model in one box: the level sets of H, and the quasipotential that its zero level gives.

H = w+ (exp(theta) - 1) + w- (exp(-theta) - 1), with w+ = 0.8 + 3.1 x^2 and w- = 2.9 x + x^3. A few seconds.
"""

import torch
from _figure import DOWN, UP, figure, preset, save, show

import torchmam

size = preset(quick={"points": 60}, paper={"points": 300})
model = torchmam.models.Schlogl(sites=1)
states = torchmam.stable_states(model)
low, high = states.values()
paths = dict(zip(("up", "down"), torchmam.minimize_action(model, [low, high], [high, low]), strict=True))
show(paths)
x = torch.linspace(0.3, 2.0, size.points, dtype=torch.float64)
theta = torch.linspace(-0.05, 0.05, size.points, dtype=torch.float64)
energy = model.hamiltonian(*(mesh.unsqueeze(-1) for mesh in torch.meshgrid(x, theta, indexing="xy")))
landscape = torchmam.quasipotential(model, x)

canvas, (left, right) = figure(columns=2, width=4.4)
levels = torch.linspace(-6e-3, 6e-3, 25)
filled = left.contourf(x, theta, energy, levels, cmap="RdBu_r", alpha=0.6, extend="both")
canvas.colorbar(filled, label="H", ticks=levels[::6])
left.plot(x, landscape.momentum, "k", x, 0 * x, "k--", linewidth=0.9)
right.plot(x, 1e3 * landscape.value, "k", linewidth=0.9, label="quasipotential")
for (name, result), colour in zip(paths.items(), (UP, DOWN), strict=True):
    climb = result.cumulative_action < result.action
    base = torchmam.quasipotential(model, [0.3, result.path[0].item()]).value[1]
    left.plot(result.path, result.momentum, color=colour, linewidth=2.5)
    heights = 1e3 * (base + result.cumulative_action[climb])
    right.plot(
        result.path[climb], heights, color=colour, linewidth=4, alpha=0.6, label=f"action spent, {name}"
    )
left.plot([low.item(), high.item()], [0, 0], "ko")
left.plot(states.saddles, [0], "ks", markerfacecolor="white")
left.set(xlabel="ρ", ylabel="θ", ylim=(-0.05, 0.05))
right.set(xlabel="ρ", ylabel="1000 V(ρ)", xlim=(0.3, 2.0), ylim=(-0.3, 12))
right.legend(fontsize="small", loc="upper center")
save(canvas, "schlogl_hamiltonian")
