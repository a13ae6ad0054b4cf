"""The core in information form: a chain times exp(hᵀz - ½ zᵀJz) at each step.

Laplace's method and variational smoothing both reach the core this way.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, factors_from_information
from ssm_ppl.filtering.linalg import diagonal, diagonal_matrix, eigen_root, matmul, matvec
from ssm_ppl.filtering.linear.observations import apply_loadings
from ssm_ppl.filtering.linear.smoother import Smoothed, smooth


def log_factors(factors: Factors, states: Array) -> Array:
    """The log of each step's factor at the given states, for noise variances of ±1."""
    errors = factors.values - apply_loadings(factors.loadings, states)
    return -0.5 * (diagonal(factors.noise_cov) * errors**2).sum(-1)


def smooth_relative(chain: Chain, factors: Factors) -> Smoothed:
    """Smooth, with each factor rescaled to equal one at the smoothed mean.

    Adding the true log factors there, from explicit residuals, gives the normaliser to full
    accuracy.
    """
    smoothed = smooth(chain, factors)
    at_mean = log_factors(factors, smoothed.means).sum()
    return smoothed._replace(log_normalizer=smoothed.log_normalizer - at_mean)


def differentiable_factors(precision: Array, shift: Array) -> Factors:
    """Factors for J and h that are differentiable even where J loses rank, at twice the size.

    They add a ridge to J, and take it away again with observations of variance -1.
    """
    typical = jax.lax.stop_gradient(jnp.abs(diagonal(precision)).mean(0))
    ridge = jnp.where(typical > 0, typical, 1)
    added = factors_from_information(precision + diagonal_matrix(ridge), shift, definite=False)
    removed = jnp.broadcast_to(diagonal_matrix(jnp.sqrt(ridge)), precision.shape)
    signs = jnp.concatenate([diagonal(added.noise_cov), -jnp.ones_like(shift)], axis=1)
    return Factors(
        jnp.concatenate([added.loadings, removed], axis=1),
        diagonal_matrix(signs),
        jnp.concatenate([added.values, jnp.zeros_like(shift)], axis=1),
        definite=False,
    )


def posterior_chain(smoothed: Smoothed) -> tuple[Array, Array]:
    """The posterior as z[t] - m[t] = G[t] (z[t-1] - m[t-1]) + L[t] N(0, I)."""
    earlier = jnp.roll(smoothed.covs, 1, axis=0)
    if earlier.shape[-1] == 1:
        gains = jnp.where(earlier > 0, smoothed.lag_covs / earlier, 0)
        return gains, jnp.sqrt(jnp.maximum(smoothed.covs - gains * smoothed.lag_covs, 0))
    # Work with correlations, so that what counts as singular does not depend on the states' units.
    sd = jnp.sqrt(jnp.maximum(diagonal(earlier), 0))
    unit = jnp.where(sd > 0, 1 / sd, 0)[:, None, :]
    inverse = jnp.linalg.pinv(earlier * unit * unit.mT, hermitian=True) * unit * unit.mT
    gains = matmul(smoothed.lag_covs, inverse)
    return gains, eigen_root(smoothed.covs - matmul(gains, smoothed.lag_covs.mT))


def sample_from_moments(key: Array, smoothed: Smoothed) -> Array:
    """A draw of the path, for factors whose negative variances have no noise to draw."""
    gains, roots = posterior_chain(smoothed)
    shocks = matvec(roots, jax.random.normal(key, smoothed.means.shape, roots.dtype))

    def step(deviation: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        deviation = matvec(inputs[0], deviation) + inputs[1]
        return deviation, deviation

    return smoothed.means + jax.lax.scan(step, jnp.zeros_like(shocks[0]), (gains, shocks))[1]
