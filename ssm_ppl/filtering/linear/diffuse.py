"""An exact diffuse start, as de Jong's regression on a shift δ of z[0] with a flat prior.

The filter runs from a proper start, of which a flat δ leaves no trace. The innovations are linear
in δ, so with S its information, log L = log p(y | δ̂) - ½ log det S. That is the limit of the
log-likelihood plus ½ log κ for each state of initial variance κ.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.filtering.chain import Chain, Diffuse, Factors, leaving
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.linear.forward import (
    Filtered,
    Update,
    factor_cells,
    filter_covariances,
    filter_means,
)
from ssm_ppl.filtering.recursion import Schedule


class Resolved(NamedTuple):
    chain: Chain  # with a proper start, centred at δ̂
    updates: Schedule[Update]
    spread: Array  # (d, K): shifts of z[0] whose outer products sum to the covariance of δ
    log_volume: Array  # -½ log det S


def directions(chain: Chain) -> Array:
    """The unit vector of each diffuse state, as rows."""
    return jnp.asarray(np.eye(len(chain.initial_mean))[list(chain.diffuse)], chain.bias.dtype)


def with_proper_start(chain: Chain, factors: Factors) -> Chain:
    """Any variance would do. One step's worth keeps exact data regular, and cancels nothing."""
    H, Q = factors.loadings, diagonal(leaving(chain.noise_cov))
    Q = Q.reshape(-1, Q.shape[-1]).mean(0)
    noise = jnp.abs(diagonal(factors.noise_cov)) + H**2 @ Q
    noise = jnp.where(noise > 0, noise, (H**2).sum(-1) * Q.max())
    information = (H**2 / jnp.where(noise > 0, noise, 1)[..., None]).reshape(-1, len(Q)).max(0)
    information = jnp.where(information > 0, information, information.max())
    variances = jax.lax.stop_gradient(Q + 1 / jnp.where(information > 0, information, 1))
    added = jnp.diag(directions(chain).sum(0) * variances)
    return chain._replace(initial_cov=chain.initial_cov + added, diffuse=Diffuse())


def at_rest(chain: Chain, factors: Factors, start: Array) -> tuple[Chain, Factors]:
    """The model with no data and no offsets, whose means are the response to `start`."""
    return (
        chain._replace(initial_mean=start, bias=jnp.zeros_like(chain.bias)),
        replace(factors, values=jnp.zeros_like(factors.values)),
    )


def responses(chain: Chain, factors: Factors, updates: Schedule[Update], shifts: Array) -> Filtered:
    return jax.vmap(lambda x: filter_means(*at_rest(chain, factors, x), updates))(shifts)


def identified_root(information: Array) -> Array:
    """Its Cholesky factor, or NaN if a pivot is lost in rounding."""
    root = jnp.linalg.cholesky(information)
    least = jnp.finfo(root.dtype).eps ** 0.75 * diagonal(information)
    return root * jnp.where((diagonal(root) ** 2 > least).all(), 1, jnp.nan)


def resolve(chain: Chain, factors: Factors, *, settle: bool = True) -> Resolved:
    """Its chain has the smoothed means of the one given, which need not be diffuse."""
    if not chain.diffuse:
        updates = filter_covariances(chain, factors, settle=settle)
        return Resolved(chain, updates, directions(chain), jnp.zeros((), chain.bias.dtype))
    shifts, chain = directions(chain), with_proper_start(chain, factors)
    updates = filter_covariances(chain, factors, settle=settle)
    X = responses(chain, factors, updates, shifts).innovations.reshape(len(shifts), -1)
    weighted = X / updates.in_full().variances.ravel()
    root = identified_root(weighted @ X.T)
    spread = solve_triangular(root, shifts, lower=True)

    def refine(mean: Array, _: None) -> tuple[Array, None]:
        errors = filter_means(chain._replace(initial_mean=mean), factors, updates).innovations
        return mean - solve_triangular(root, weighted @ errors.ravel(), lower=True) @ spread, None

    # The normal equations lose digits where the data is far from zero, which a second round mends.
    mean = jax.lax.scan(refine, chain.initial_mean, length=2)[0]
    return Resolved(
        chain._replace(initial_mean=mean), updates, spread, -jnp.log(diagonal(root)).sum()
    )


def log_normalizer(chain: Chain, factors: Factors) -> Array:
    """The sum of `factor_cells`, under any start."""
    chain, updates, _, log_volume = resolve(chain, factors)
    return factor_cells(updates, filter_means(chain, factors, updates)).sum() + log_volume
