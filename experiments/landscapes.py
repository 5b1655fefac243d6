"""The landscapes of Maier-Stein and of a toggle switch, and exact passage times beside their law."""

from _figure import preset, save

import torchmam

size = preset(
    quick={"points": 65, "noises": [0.1, 0.05]},
    paper={"points": 129, "noises": [0.1, 0.07, 0.05, 0.035, 0.025, 0.018]},
)
model = torchmam.models.MaierStein(beta=10.0)
landscape = torchmam.quasipotential(model, points=size.points)
save(torchmam.plots.quasipotential(landscape), "landscape_contours")
save(torchmam.plots.surface(landscape), "landscape_surface")

toggle = torchmam.ReactionNetwork(["-> u; 156/(1+v^3)", "-> v; 30/(1+u)", "u -> ; 1", "v -> ; 1"])
save(torchmam.plots.quasipotential(torchmam.quasipotential(toggle, points=size.points)), "landscape_toggle")

passages = [torchmam.first_passage(model, "low", "high", noise) for noise in size.noises]
rate = torchmam.transition_rate(model, [-1, 0], [1, 0])
save(torchmam.plots.passage_times(passages, rate), "passage_times")
save(torchmam.plots.passage(passages[-1]), "committor")
