# Drift (f(x, y), f(y, x)) with f = D (y - x) + x - x^3 + h + nu (x - y)^2, and unit noise.
_target_: torchmam.models.Toy
nu: 0.5
diffusivity: 0.5
h: -0.1
