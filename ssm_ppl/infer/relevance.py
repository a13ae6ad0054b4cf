"""ARD precisions: their gamma conditionals, and the prior with them integrated out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import Gamma

from ssm_ppl.filtering.linalg import sum_to
from ssm_ppl.program.model_trace import ModelTrace, has_prior
from ssm_ppl.program.structure import Use


class Relevance(NamedTuple):
    """A gamma site that is only ever the column precision of the `weights` sites."""

    site: str
    weights: tuple[str, ...]


def find_relevances(trace: ModelTrace, uses: Mapping[str, list[Use]]) -> tuple[Relevance, ...]:
    return tuple(
        Relevance(name, tuple(use.user for use in uses[name]))
        for name, site in trace.free_sites().items()
        if has_prior(trace, name, Gamma)
        and uses[name]
        and all(use.direct and use.argument == "precision" for use in uses[name])
        and all(trace.prior(use.user).noise_cov is None for use in uses[name])
    )


def precision_posterior(
    block: Relevance, trace: ModelTrace, values: Mapping[str, Any], variances: Mapping[str, Any]
) -> tuple[Array, Array]:
    """The concentration and rate of the precisions, given the weights' means and variances."""
    prior, shape = trace.prior(block.site), jnp.shape(values[block.site])
    concentration, rate = prior.concentration, prior.rate
    for name in block.weights:
        child = trace.prior(name)
        concentration = concentration + sum_to(child.kept().sum(0), shape) / 2
        value = values.get(name, trace.sites[name]["value"])  # the model may have fixed it
        rate = rate + sum_to(child.scaled_squares(value, variances.get(name, 0.0)), shape) / 2
    return concentration, rate


def expected_precisions(blocks: tuple[Relevance, ...], trace: ModelTrace) -> dict[str, Array]:
    return {
        block.site: jnp.divide(*precision_posterior(block, trace, trace.values(), {}))
        for block in blocks
    }


def scatter_precisions(
    blocks: tuple[Relevance, ...], trace: ModelTrace, means: Mapping[str, np.ndarray], seed: int
) -> dict[str, np.ndarray]:
    """Draws of the precisions from their conditional means. Only a rate varies between draws."""
    rng, found = np.random.default_rng([seed, 1]), {}
    for block in blocks:
        shape = np.asarray(precision_posterior(block, trace, trace.values(), {})[0])
        found[block.site] = means[block.site] * rng.gamma(shape, 1 / shape, means[block.site].shape)
    return found


def collapsed_log_prior(blocks: tuple[Relevance, ...], trace: ModelTrace) -> Array:
    """The log prior with the precisions integrated out, which leaves each column Student's t."""
    total = trace.log_prior(
        skip={name for block in blocks for name in (block.site, *block.weights)}
    )
    for block in blocks:
        prior = trace.prior(block.site)
        concentration, rate = precision_posterior(block, trace, trace.values(), {})
        before = gammaln(prior.concentration) - prior.concentration * jnp.log(prior.rate)
        total += (gammaln(concentration) - concentration * jnp.log(rate) - before).sum()
        for child in map(trace.prior, block.weights):
            total += (child.kept() * jnp.log(child.row_precisions() / (2 * jnp.pi))).sum() / 2
    return total
