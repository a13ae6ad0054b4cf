"""Chains of regimes: alone, and with a linear-Gaussian path that follows them."""
