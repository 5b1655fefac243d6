"""Asymptotic laws: the prefactor of a rate, or of the probability of an event."""
