# Exact mean times from `start` to `end` beside the asymptotic law, with the committor and the reactive current.
name: passage
noise: null      # eps or 1 / Omega, one or a list; null is near action / [3, 6, 9, 12]
size: null       # Omega or 1 / eps, in place of the noise
radius: null     # how near `end` counts as arriving
range: null      # of the fields: [first, last], or one such pair for each axis; null covers the states
points: null     # on each axis of that range; a network has one for each count
variables: null  # along the axes, where totals are conserved
