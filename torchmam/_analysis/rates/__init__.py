"""Transition rates: the prefactor that goes with an action."""
