# The action and the probability of observable >= level, after `duration`, or with none at any time.
name: event
observable: null  # a formula of the variables, as in '"x + 2*y"', or a function in the model's Python file
level: null       # one, or a list for the tail of the distribution
prefactors: true
noise: null       # eps or 1 / Omega, one or a list
size: null        # Omega or 1 / eps, in place of the noise
tolerance: 1e-3   # relative, on the prefactors
