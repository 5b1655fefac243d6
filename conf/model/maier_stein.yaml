# Drift (x - x^3 - beta x y^2, -(1 + x^2) y) and unit noise.
_target_: torchmam.models.MaierStein
beta: 10.0
