# The quasipotentials between adjacent basins, and the jump process that they define.
name: state_network
noise: null  # eps or 1 / Omega; adds the stationary weights and the mean passage times
