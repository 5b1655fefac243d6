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
