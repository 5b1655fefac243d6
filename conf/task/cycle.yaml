# The periodic orbit that `start` flows to, with its period and Floquet multipliers.
name: cycle
