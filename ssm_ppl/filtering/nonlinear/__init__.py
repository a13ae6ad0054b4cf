"""Gaussian, ensemble and particle filters for nonlinear models."""
