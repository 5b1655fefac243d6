# The value of a parameter at which the two stable states exchange stability.
name: boundary
parameter: null
range: null  # [low, high]
noise: null  # eps or 1 / Omega; adds where the two rates are equal at that noise
size: null   # Omega or 1 / eps, in place of the noise
