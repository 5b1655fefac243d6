# The stable states and saddles of the noiseless flow.
name: states
