"""Routes by the default solver: first paths compete on coarse meshes, and the best are refined."""
