"""The log-likelihood of Gaussian data, with its closed-form derivatives."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ssm_ppl.compat.jax import call_widened, can_widen
from ssm_ppl.filtering.chain import Chain, Factors
from ssm_ppl.filtering.linear.backward import smooth_means
from ssm_ppl.filtering.linear.diffuse import at_rest, log_normalizer, resolve
from ssm_ppl.filtering.linear.diffuse_filter import diffuse_filter
from ssm_ppl.filtering.linear.expansion import differentiable_factors
from ssm_ppl.filtering.linear.forward import (
    Filtered,
    Update,
    factor_cells,
    filter_covariances,
    filter_means,
)
from ssm_ppl.filtering.linear.observations import (
    LOG_2PI,
    Observations,
    Reduction,
    information,
    reduce_observations,
)
from ssm_ppl.filtering.linear.parallel import adjoints_in_parallel, filter_in_parallel
from ssm_ppl.filtering.linear.residuals import residuals
from ssm_ppl.filtering.linear.score import score
from ssm_ppl.filtering.recursion import Schedule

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
    if data.is_padded and data.seen is not None and not chain.diffuse:
        return jnp.where(data.seen[:, 0], step_terms(chain, data.filled()), 0)
    factors, remainder = reduce_observations(data)
    if chain.diffuse:
        return diffuse_filter(chain, factors)[1] + remainder
    return factor_cells(*run_filter(chain, factors, data.parallel)).sum(-1) + remainder


@jax.custom_jvp
def log_likelihood(chain: Chain, data: Observations) -> Array:
    """log p(y), differentiable to any order in both arguments, and computed in float64."""
    if can_widen():
        return call_widened(log_likelihood, chain, data)
    if chain.diffuse:
        factors, remainder = reduce_observations(data)
        return log_normalizer(chain, factors) + remainder.sum()
    return step_terms(chain, data).sum()


def _log_likelihood_jvp(primals: Gradient, tangents: Gradient) -> tuple[Array, Array]:
    wide = can_widen()
    value, gradient = (
        call_widened(_value_and_gradient, *primals) if wide else _value_and_gradient(*primals)
    )
    return value, directional(gradient, (tangents[0], replace(tangents[1], seen=None)))


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)


def directional(gradient: Any, tangent: Any) -> Array:
    """The inner product of two pytrees, skipping the arguments that are not differentiated."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    zero = jnp.zeros((), jax.tree.leaves(gradient)[0].dtype)
    return sum(((g * t).sum() for g, t in pairs if not isinstance(t, SymbolicZero)), start=zero)


@jax.custom_jvp
def _value_and_gradient(chain: Chain, data: Observations) -> tuple[Array, Gradient]:
    if not (data.is_padded and data.seen is not None and _settles(chain, data)):
        return _both_passes(chain, data, reduce_observations(data), fast_paths=True)
    filled = data.filled()
    value, (in_chain, in_data) = _both_passes(
        chain, filled, reduce_observations(filled), fast_paths=True, counted=data.seen[:, :1]
    )
    return value, (in_chain, replace(in_data, is_padded=True))


def _settles(chain: Chain, data: Observations) -> bool:
    """Whether complete data would have one steady state."""
    matrices = chain.transition, chain.noise_cov, data.loadings
    is_constant = all(x.ndim == 2 for x in matrices) and data.noise.ndim == 2 - data.diagonal
    return is_constant and not (chain.diffuse or data.parallel)


@_value_and_gradient.defjvp
def _second_order(primals: Gradient, tangents: Gradient) -> tuple[Any, Any]:
    """Differentiate the closed form without its fast paths, which keep values but not slopes."""

    def gradient_at(chain: Chain, data: Observations) -> Gradient:
        reduction = reduce_observations(data)
        if data.collapses:
            reduction = reduction._replace(factors=_differentiable_collapse(data))
        return _both_passes(chain, data, reduction, fast_paths=False)[1]

    value, slope = jax.jvp(log_likelihood, primals, tangents)
    gradient, curvature = jax.jvp(gradient_at, primals, tangents)
    return (value, gradient), (slope, curvature)


def _both_passes(
    chain: Chain,
    data: Observations,
    reduction: Reduction,
    *,
    fast_paths: bool,
    counted: Array | None = None,
) -> tuple[Array, Gradient]:
    """`counted`, shaped (T, 1), marks the steps before the padding of filled data."""

    def cut(by_step: Array) -> Array:
        return by_step if counted is None else jnp.where(counted, by_step, 0)

    if chain.diffuse:
        return _diffuse_passes(chain, data, reduction, fast_paths)
    factors, parallel = reduction.factors, data.parallel and fast_paths
    updates, filtered = run_filter(chain, factors, parallel, settle=fast_paths)
    filtered, length = jax.tree.map(cut, filtered), None if counted is None else counted.sum()
    if parallel:
        adjoints, curvatures = adjoints_in_parallel(chain, factors, updates.entries, filtered)
    else:
        adjoints, curvatures = smooth_means(chain, factors, updates, filtered), None
    fit_errors, remainder = None, cut(reduction.remainder[:, None]).sum()
    if data.collapses:
        # The remainder is the errors' density less its part within the factors, at any states. At
        # the smoothed ones the gradient needs the first, and the second is the adjoint.
        fit_errors = residuals(data, adjoints.means, fast_path=fast_paths)
        counts = data.counts() if length is None else length
        cells = fit_errors.squares / data.noise + counts * (LOG_2PI + jnp.log(data.noise))
        remainder = ((adjoints.factors**2).sum() - cells.sum()) / 2
    value = cut(factor_cells(updates, filtered)).sum() + remainder
    return value, score(chain, data, factors, updates, adjoints, curvatures, fit_errors, length)


def _diffuse_passes(
    chain: Chain, data: Observations, reduction: Reduction, fast_paths: bool
) -> tuple[Array, Gradient]:
    """With no data, a shift s of the start costs ½ sᵀSs, which gives the slope of log det S."""
    proper, _, spread, log_volume = resolve(chain, reduction.factors, settle=fast_paths)
    value, gradient = _both_passes(proper, data, reduction, fast_paths=fast_paths)
    blank = replace(data, values=jnp.zeros_like(data.values), bias=jnp.zeros_like(data.bias))

    def slopes(shift: Array) -> Gradient:
        resting, factors = at_rest(proper, reduction.factors, shift)
        own = reduction._replace(factors=factors)
        return _both_passes(resting, blank, own, fast_paths=fast_paths)[1]

    each = jax.vmap(slopes)(jnp.concatenate([jnp.zeros_like(spread[:1]), spread]))
    in_chain, in_data = jax.tree.map(lambda x, own: x + (own[1:] - own[0]).sum(0), gradient, each)
    in_chain = in_chain._replace(initial_mean=gradient[0].initial_mean, bias=gradient[0].bias)
    in_data = replace(in_data, bias=gradient[1].bias, values=gradient[1].values)
    return value + log_volume, (in_chain._replace(diffuse=chain.diffuse), in_data)


def _differentiable_collapse(data: Observations) -> Factors:
    weights = data.where_seen(jnp.ones_like(data.values)) / data.noise
    return differentiable_factors(*information(data.loadings, weights, weights * data.centered()))
