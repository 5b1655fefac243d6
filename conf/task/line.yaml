# The critical value of one parameter at each value of another.
name: line
parameter: null
range: null  # [low, high]
along:
  parameter: null
  range: null   # [first, last]
  points: 11
  log: false    # space the points evenly in the logarithm
  values: null  # a list, in place of the range
noise: null  # eps or 1 / Omega; adds where the two rates are equal at that noise
size: null   # Omega or 1 / eps, in place of the noise
