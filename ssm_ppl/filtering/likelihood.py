"""The log-likelihood of Gaussian data, with its closed-form derivatives."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ssm_ppl.filtering.backward import smooth_means
from ssm_ppl.filtering.chain import Chain, Factors
from ssm_ppl.filtering.expansion import differentiable_factors
from ssm_ppl.filtering.forward import (
    Filtered,
    Update,
    factor_terms,
    factor_total,
    filter_covariances,
    filter_means,
)
from ssm_ppl.filtering.observations import (
    LOG_2PI,
    Observations,
    apply_loadings,
    information,
    reduce_observations,
)
from ssm_ppl.filtering.parallel import adjoints_in_parallel, filter_in_parallel
from ssm_ppl.filtering.recursion import Schedule
from ssm_ppl.filtering.score import score

Gradient = tuple[Chain, Observations]


def run_filter(
    chain: Chain, factors: Factors, parallel: bool, settle: bool = True
) -> tuple[Schedule[Update], Filtered]:
    if parallel:
        return filter_in_parallel(chain, factors)
    updates = filter_covariances(chain, factors, settle=settle)
    return updates, filter_means(chain, factors, updates)


def step_terms(chain: Chain, data: Observations) -> Array:
    """log p(y[t] | y[:t]) at each step."""
    factors, remainder = reduce_observations(data)
    return factor_terms(*run_filter(chain, factors, data.parallel)) + remainder


@jax.custom_jvp
def log_likelihood(chain: Chain, data: Observations) -> Array:
    """log p(y), differentiable to any order in both arguments."""
    return step_terms(chain, data).sum()


def _log_likelihood_jvp(primals: Gradient, tangents: Gradient) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, directional(gradient, (tangents[0], replace(tangents[1], seen=None)))


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)


def directional(gradient: Any, tangent: Any) -> Array:
    """The inner product of two pytrees, skipping the arguments that are not differentiated."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    zero = jnp.zeros((), jax.tree.leaves(gradient)[0].dtype)
    return sum(((g * t).sum() for g, t in pairs if not isinstance(t, SymbolicZero)), start=zero)


@jax.custom_jvp
def _value_and_gradient(chain: Chain, data: Observations) -> tuple[Array, Gradient]:
    factors, remainder = reduce_observations(data)
    total, means, gradient = _both_passes(chain, data, factors, settle=True)
    if not data.collapses:
        return total + remainder.sum(), gradient
    # The remainder is the same at any states, and at these the gradient has formed the residuals.
    cells = data.squares(means) / data.noise + data.counts() * (LOG_2PI + jnp.log(data.noise))
    explained = factors.values - apply_loadings(factors.loadings, means)
    return total + (jnp.vdot(explained, explained) - cells.sum()) / 2, gradient


@_value_and_gradient.defjvp
def _second_order(primals: Gradient, tangents: Gradient) -> tuple[Any, Any]:
    """Differentiate the closed form without its shortcuts, which keep values but not slopes."""

    def gradient_at(chain: Chain, data: Observations) -> Gradient:
        factors = _differentiable_collapse(data) if data.collapses else reduce_observations(data)[0]
        return _both_passes(chain, data, factors, settle=False)[2]

    value, slope = jax.jvp(log_likelihood, primals, tangents)
    gradient, curvature = jax.jvp(gradient_at, primals, tangents)
    return (value, gradient), (slope, curvature)


def _both_passes(
    chain: Chain, data: Observations, factors: Factors, *, settle: bool
) -> tuple[Array, Array, Gradient]:
    parallel = data.parallel and settle  # second derivatives always take the plain loops
    updates, filtered = run_filter(chain, factors, parallel, settle)
    if parallel:
        adjoints, curvatures = adjoints_in_parallel(chain, factors, updates.entries, filtered)
    else:
        adjoints, curvatures = smooth_means(chain, factors, updates, filtered), None
    return (
        factor_total(updates, filtered),
        adjoints.means,
        score(chain, data, factors, updates, adjoints, curvatures),
    )


def _differentiable_collapse(data: Observations) -> Factors:
    weights = data.where_seen(jnp.ones_like(data.values)) / data.noise
    return differentiable_factors(*information(data.loadings, weights, weights * data.centered()))
