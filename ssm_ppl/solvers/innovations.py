"""How far the data lies from what a filter expected, in standard deviations."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.filtering.linear.observations import LOG_2PI
from ssm_ppl.solvers.path import Observed


def absurd_size(num_rows: int) -> float:
    """A variance fitted to n rows leaves one outlier up to √n sd away, which is no fault."""
    return float(np.clip(1.25 * np.sqrt(num_rows), 30, 40))


def innovation_sizes(
    sites: Sequence[Observed],
    expected: Sequence[tuple[Array, Array]],
    step_terms: Array,
    is_diffuse: bool,
) -> Array:
    """At each step the largest Gaussian innovation, or the typical one that the density implies.

    The second shows channels that contradict each other, and does not hold a heavy tail against
    its family. `expected` holds each site's predicted mean and variance.
    """
    largest, squares, count = jnp.zeros(()), -2 * step_terms, jnp.zeros(())
    for (_, emission, value), (mean, variance) in zip(sites, expected, strict=True):
        value = as_float(value)
        seen, log_variance = ~jnp.isnan(value), jnp.log(variance)
        # Under a diffuse start, the first terms are no densities.
        squares = jnp.where(jnp.isposinf(variance).any(-1) & is_diffuse, -jnp.inf, squares)
        squares -= jnp.where(seen & jnp.isfinite(log_variance), LOG_2PI + log_variance, 0).sum(-1)
        count += seen.sum(-1)
        if emission.has_gaussian_noise:
            cells = emission.difference(value, mean) ** 2 / variance
            largest = jnp.fmax(largest, jnp.where(seen & (variance > 0), cells, 0).max(-1))
    return jnp.sqrt(jnp.fmax(largest, squares / jnp.maximum(count, 1)))
