# The value of a parameter at which the two stable states exchange stability.
name: boundary
parameter: null
range: null  # [low, high]
