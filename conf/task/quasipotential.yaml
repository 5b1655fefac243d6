# The landscape of one to three variables; in more, at chosen states or over one or two of the variables.
# With start=, the action from that attractor.
name: quasipotential
range: null        # [first, last], or one such pair for each axis; null covers the states
points: null       # on each axis, one count or a list; null is 401, 129 or 49, and 9 for observables
variables: null    # along the axes, where totals are conserved; null takes the first that are independent
observables: null  # one or two variables of a larger model, over which the least value is found
at: null           # a list of states, in place of a grid
