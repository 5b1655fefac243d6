# Both actions over a grid of one parameter, or of two.
name: scan
parameter: null
range: null    # [first, last]
points: 11
log: false     # space the points evenly in the logarithm
values: null   # a list, in place of the range
along:         # the second parameter, if there is one
  parameter: null
  range: null
  points: 11
  log: false
  values: null
warm_start: true
rates: false   # add the prefactor of each rate
observable: null  # with a level, scan the action from `start` to observable >= level, as in task=event
level: null
