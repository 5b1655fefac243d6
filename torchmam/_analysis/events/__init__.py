"""The probability that an observable reaches a level, and the tail of its distribution."""
