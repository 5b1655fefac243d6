"""Routes by gradient descent-ascent alone: first paths compete on ever finer grids."""
