"""ARD precisions: their gamma conditionals, and the prior with them integrated out."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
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
    return _conditional(*_terms(block, trace, values, variances))


class _Terms(NamedTuple):
    """The precisions' prior; and the prior, mean and variances of each site of weights."""

    concentration: Array
    rate: Array
    children: list[tuple[Any, Any, Any]]


def _terms(
    block: Relevance, trace: ModelTrace, values: Mapping[str, Any], variances: Mapping[str, Any]
) -> tuple[_Terms, tuple[int, ...]]:
    # The model may have fixed a site of weights.
    children = [
        (trace.prior(x), values.get(x, trace.sites[x]["value"]), variances.get(x, 0.0))
        for x in block.weights
    ]
    prior = trace.prior(block.site)
    return _Terms(prior.concentration, prior.rate, children), jnp.shape(values[block.site])


def _conditional(terms: _Terms, shape: tuple[int, ...]) -> tuple[Array, Array]:
    concentration, rate, children = terms
    for child, value, variance in children:
        concentration = concentration + sum_to(child.kept().sum(0), shape) / 2
        rate = rate + sum_to(child.scaled_squares(value, variance), shape) / 2
    return concentration, rate


@partial(jax.jit, static_argnums=1)  # or each of its operations would be compiled apart
def _conditional_mean(terms: _Terms, shape: tuple[int, ...]) -> Array:
    return jnp.divide(*_conditional(terms, shape))


def expected_precisions(blocks: tuple[Relevance, ...], trace: ModelTrace) -> dict[str, Array]:
    return {x.site: _conditional_mean(*_terms(x, trace, trace.values(), {})) for x in blocks}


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
