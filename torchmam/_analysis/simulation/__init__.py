"""Stochastic simulation, to check what an action predicts."""
