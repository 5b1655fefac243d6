# The minimum action path from each stable state to the other, or from `start` to `end`.
name: transitions
