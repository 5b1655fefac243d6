# Gradient descent-ascent alone. What is null is derived from the model.
_target_: torchmam.GDA
order: 2
points: null
alpha: null
step: null
precondition: true
refine: true
accelerate: true
starts: all
max_steps: 20000
