"""Gradient descent-ascent: Zakine and Vanden-Eijnden, Phys. Rev. X 13, 041044 (2023)."""
