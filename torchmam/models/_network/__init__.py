"""Reaction networks: read from text or SBML, and turned into jumps."""
