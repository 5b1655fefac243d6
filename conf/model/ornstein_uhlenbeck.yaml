# @package _global_
# dX = -zeta X dt + sqrt(eps) dW. It has one stable state, so it brings ends and a duration of its own.
model:
  _target_: torchmam.models.OrnsteinUhlenbeck
  zeta: 1.0
start: 0.0
end: 1.0
duration: 1.0
