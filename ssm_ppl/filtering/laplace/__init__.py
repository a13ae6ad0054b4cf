"""Laplace's approximation, whose every Newton step is one pass of the linear core."""
