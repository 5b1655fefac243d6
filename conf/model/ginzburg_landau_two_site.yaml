# The Ginzburg-Landau field on two sites, with H a plain sum.
_target_: torchmam.models.GinzburgLandauTwoSite
diffusivity: 0.03
kappa: 0.26
h: 0.0
