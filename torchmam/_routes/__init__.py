"""Which route is the lowest: first paths, their ranking, and the verdict."""
