# The Schlögl network in each box of a ring; a molecule hops to either neighbour at rate gamma.
parameters:
  lambda0: 0.8
  lambda1: 2.9
  lambda2: 3.1
  lambda3: 1
  gamma: 4
reactions:
  - 0 <-> X; lambda0, lambda1
  - 2 X <-> 3 X; lambda2, lambda3
sites: 40
hopping: gamma
