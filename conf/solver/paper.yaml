# @package _global_
# Algorithms 1 and 2 with the paper's plain settings for the Schlogl ring. They give two digits, slowly.
defaults:
  - gda@solver
  - _self_

solver:
  order: 1
  points: 401
  alpha: 1.0
  step: 0.01
  precondition: false
  refine: false
  accelerate: false
  max_steps: 500000
tolerance: 1.0e-2
