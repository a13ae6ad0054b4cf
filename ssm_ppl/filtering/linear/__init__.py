"""The linear-Gaussian core: filter, smoother, likelihood and gradient."""
