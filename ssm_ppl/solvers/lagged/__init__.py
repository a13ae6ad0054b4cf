"""Paths whose data sums over lags, or has autoregressive errors."""
