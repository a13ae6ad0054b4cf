"""The mean and variance of a distribution: in closed form where there is one, else from draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import (
    CategoricalLogits,
    CategoricalProbs,
    Distribution,
    ExpandedDistribution,
    Independent,
)

# So a drawn mean is off by about 0.016 sd.
NUM_DRAWS = 4000


def base_of(distribution: Any) -> Any:
    """The distribution under `expand` and `to_event`."""
    while isinstance(distribution, Independent | ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def closed_moments(distribution: Distribution) -> tuple[Array, Array] | None:
    """Shaped like its draws. Categories count as their numbers, where NumPyro gives NaN."""
    if isinstance(own := base_of(distribution), CategoricalProbs | CategoricalLogits):
        numbers = jnp.arange(own.probs.shape[-1])
        mean = (own.probs * numbers).sum(-1)
        variance = (own.probs * (numbers - mean[..., None]) ** 2).sum(-1)
    else:
        try:
            mean, variance = distribution.mean, distribution.variance
        except NotImplementedError:
            return None
    shape = distribution.shape()
    return jnp.broadcast_to(mean, shape), jnp.broadcast_to(variance, shape)


def drawn_moments(draw: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Of each entry of `draw(key)`, by Welford's update. The random numbers are always the same."""

    def add(sums: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
        value = draw(jax.random.fold_in(jax.random.key(0), count))
        mean = sums[0] + (value - sums[0]) / count
        return (mean, sums[1] + (value - sums[0]) * (value - mean)), None

    zeros = jnp.zeros(jax.eval_shape(draw, jax.random.key(0)).shape)
    mean, squares = jax.lax.scan(add, (zeros, zeros), jnp.arange(1, NUM_DRAWS + 1))[0]
    return mean, squares / (NUM_DRAWS - 1)
