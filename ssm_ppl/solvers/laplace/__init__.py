"""Laplace's method, for cells of a linear predictor and for any likelihood; and its correction."""
