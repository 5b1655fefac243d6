"""Paths from a model. Pure tensors: progress leaves through a callback."""
