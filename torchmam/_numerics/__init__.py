"""Numerical tools that know none of the physics."""
