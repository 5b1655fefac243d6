# A reaction network from a YAML, SBML, Antimony or COMBINE file. What is null is left as the file has it.
_target_: torchmam.ReactionNetwork.from_file
file: ???
parameters: {}  # model.parameters.NAME=VALUE
initial: {}     # model.initial.SPECIES=VALUE, which sets the conserved totals
fixed: null     # species to hold: [A, B], or model.fixed.A=VALUE
ignore: []      # any of events, delays, fast, algebraic_rules
one_way: []     # reactions whose law is one jump
two_way: []     # reactions whose law is forward minus backward
sites: null     # of a lattice: 40, or [16, 16]
hopping: null   # the rate to each neighbour, or model.hopping.SPECIES=RATE
boundary: null  # periodic or neumann
