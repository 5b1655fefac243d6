# A diffusion: the formulas of a YAML file, or the equations of an SBML, Antimony or COMBINE file.
_target_: torchmam.Diffusion.from_file
file: ???
sigma: null     # a number, [one, per, variable], or model.sigma.NAME=VALUE; null is the file's own, or 1
parameters: {}  # model.parameters.NAME=VALUE
initial: {}     # model.initial.NAME=VALUE
fixed: null     # variables to hold: [A, B], or model.fixed.A=VALUE
ignore: []      # any of events, delays, fast, algebraic_rules
