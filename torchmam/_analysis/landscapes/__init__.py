"""The whole landscape: maps of the quasipotential, and exact answers at finite noise."""
