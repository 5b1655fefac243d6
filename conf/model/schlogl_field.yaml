# The continuum limit of the Schlogl ring, on the unit circle.
_target_: torchmam.models.SchloglField
diffusivity: 0.0075
points: 64
lambda0: 0.8
lambda1: 2.9
lambda2: 3.1
lambda3: 1.0
