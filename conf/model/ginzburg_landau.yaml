# rho_t = D rho_xx + rho - rho^3 + h + kappa integral(rho^2) + sqrt(2 eps) noise, on the unit circle.
_target_: torchmam.models.GinzburgLandau
diffusivity: 0.005
kappa: 1.0
h: -0.5
points: 64
