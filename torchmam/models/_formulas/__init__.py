"""Formulas from files: parsed against a whitelist, and never run as Python."""
