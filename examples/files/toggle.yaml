# Two genes that repress each other. A rate that names a species is the whole
# rate law; any other is a mass-action constant.
parameters:
  alpha: 156
  beta: 30
reactions:
  - 0 -> u; alpha / (1 + v^3)
  - 0 -> v; beta / (1 + u)
  - u -> 0; 1
  - v -> 0; 1
