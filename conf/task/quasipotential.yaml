# The global quasipotential of a model with one variable.
name: quasipotential
range: null  # [first, last]; null covers the stable states
points: 401
