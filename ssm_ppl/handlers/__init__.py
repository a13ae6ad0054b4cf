"""Handlers that swap a model's latent paths for their marginal or their conditional."""

from ssm_ppl.handlers.wrappers import (
    ensemble_kalman,
    ffbs,
    gaussian_filter,
    kalman,
    laplace,
    particle_filter,
    switching,
)

__all__ = [
    "ensemble_kalman",
    "ffbs",
    "gaussian_filter",
    "kalman",
    "laplace",
    "particle_filter",
    "switching",
]
