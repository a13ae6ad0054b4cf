"""Paths with regimes."""
