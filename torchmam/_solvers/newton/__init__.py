"""A damped Newton method on piecewise polynomial paths."""
