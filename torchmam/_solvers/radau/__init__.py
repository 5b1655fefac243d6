"""Newton's method for stiff networks, on paths that are collocated at Radau points."""
