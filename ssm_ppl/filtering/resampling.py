"""Choose particles in proportion to their weights."""

import jax.numpy as jnp
from jax import Array


def systematic_resample(uniform: Array, log_weights: Array) -> Array:
    count = len(log_weights)
    positions = (uniform + jnp.arange(count)) / count
    totals = jnp.cumsum(jnp.exp(log_weights))
    return jnp.minimum(jnp.searchsorted(totals, positions * totals[-1], side="right"), count - 1)
