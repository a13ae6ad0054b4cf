"""Models with plain NumPyro likelihoods on real data, against published and exact values."""
