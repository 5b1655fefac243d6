# The exact stationary density at one noise, in up to three variables.
name: density
noise: null      # eps or 1 / Omega
size: null       # Omega or 1 / eps, in place of the noise
range: null      # [first, last], or one such pair for each axis; null covers the states
points: null     # on each axis of that range; a network has one for each count
variables: null  # along the axes, where totals are conserved
