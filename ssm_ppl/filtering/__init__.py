"""State-space mathematics on the arrays of one sequence. Nothing here knows of NumPyro."""
