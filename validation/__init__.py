"""The accuracy benchmarks, and their comparison with a committed record. Run `python -m validation`."""
