"""Draws from a family of counts, whose sampler may overflow without a sign."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Poisson

from ssm_ppl.compat.jax import is_concrete, is_float32
from ssm_ppl.distributions.alerts import warn_if
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.validation import warn

# JAX draws Poisson counts in float32, which skips integers from here on.
LARGEST_EXACT_RATE = 2.0**24


def draw_counts(key: Array, cells: Distribution, has_mean: Any) -> Array:
    """One draw of each cell, and inf where it or its mean is beyond JAX's integers."""
    draws, support = as_float(cells.sample(key)), cells.support
    assert support is not None
    if isinstance(cells, Poisson):
        normals = jax.random.normal(jax.random.fold_in(key, 1), draws.shape)
        large = jnp.round(cells.rate + jnp.sqrt(cells.rate) * normals)
        draws = jnp.where(cells.rate > LARGEST_EXACT_RATE, large, draws)
    limit = float(jnp.iinfo(jnp.result_type(int)).max)
    # At an infinite rate a sampler may return anything, even zero.
    lost = (draws >= limit) | ~support(draws) | (has_mean & ~(mean_of(cells) < limit))
    message = (
        f"Some drawn counts are not finite: they overflowed past {limit:.2g}, and are given as "
        "inf. Tighten the priors behind the predictor, or keep the transition stable."
    )
    if is_float32():
        warn_if(lost, f"{message} Larger counts need numpyro.enable_x64().")
    elif is_concrete(lost) and lost.any():
        warn(message)
    return jnp.where(lost, jnp.inf, draws)


def mean_of(cells: Distribution) -> Array:
    """NaN for a family that does not give it."""
    try:
        return as_float(cells.mean)
    except NotImplementedError:
        return as_float(jnp.nan)
