"""Laplace's approximation of the marginal likelihood, with its exact gradient.

With the mode ẑ and the posterior covariance V,

    log Z = log p(y | ẑ) + log p(ẑ) + ½ log det(2π V).

The determinant depends on the mode with slope s[t] = ½ Cᵀ (ℓ''' ∘ var η[t]), where ℓ is a cell's
log density. By the implicit function theorem this adds the derivative of z̃ᵀ ∇ log p(y, ẑ) to the
gradient, where z̃ = V s is one more pass over the means.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors
from ssm_ppl.filtering.laplace.mode import (
    Problem,
    cell_factors,
    elementwise_jvp,
    expand,
    expansion_factors,
)
from ssm_ppl.filtering.linalg import back_substitute, diagonal, eigen_root
from ssm_ppl.filtering.linear.backward import Adjoints, smooth_means
from ssm_ppl.filtering.linear.diffuse import log_normalizer, resolve
from ssm_ppl.filtering.linear.expansion import differentiable_factors, log_factors
from ssm_ppl.filtering.linear.forward import Update, factor_cells, filter_covariances, filter_means
from ssm_ppl.filtering.linear.observations import projected_variances, pull_back
from ssm_ppl.filtering.linear.score import chain_score, disturbance_terms, smoothed_cov
from ssm_ppl.filtering.linear.smoother import smoothed_means
from ssm_ppl.filtering.recursion import Schedule, in_turn


def expansion_errors(problem: Problem, factors: Factors, states: Array) -> Array:
    """log p(y[t] | z[t]) less the log of its Gaussian stand-in, shaped (N, T)."""
    exact = problem.log_cells(problem.predictor(states)).sum(-1)
    return exact - jax.vmap(log_factors)(factors, states)


def visible_roots(problem: Problem, covs: Array) -> Array:
    """Matrices F for which C F Fᵀ Cᵀ = C V Cᵀ, with no more columns than there are cells."""
    if not problem.keeps_cells:
        return eigen_root(covs)
    C = jnp.expand_dims(problem.loadings, range(1, 5 - problem.loadings.ndim))
    cross = covs @ C.mT
    variances, axes = jnp.linalg.eigh(C @ cross)
    varies = ~(variances <= jnp.finfo(covs.dtype).eps ** 0.75 * variances[..., -1:])
    return cross @ axes * jnp.where(varies, jax.lax.rsqrt(variances), 0)[..., None, :]


def log_marginal(problem: Problem, mode: Array) -> Array:
    """log Z of each sequence. `mode` must be the problem's mode: it is differentiated as such."""
    return (_diffuse_marginal if problem.chain.diffuse else _proper_marginal)(problem, mode)


def _marginal_under(problem: Problem, factors: Factors, mode: Array) -> Array:
    errors = expansion_errors(problem, factors, mode).sum(-1)
    return in_turn(log_normalizer, problem.chain, factors) + errors


def _diffuse_marginal(problem: Problem, mode: Array) -> Array:
    """Newton steps from the mode leave it in place, and two give it three derivatives."""

    def solve(chain: Chain, factors: Factors) -> Array:
        chain, updates, *_ = resolve(chain, factors)
        return smoothed_means(chain, factors, updates)

    def newton(mode: Array, _: None) -> tuple[Array, None]:
        return in_turn(solve, problem.chain, cell_factors(problem, mode)), None

    mode = jax.lax.scan(newton, mode, length=2)[0]
    return _marginal_under(problem, cell_factors(problem, mode), mode)


@jax.custom_jvp
def _proper_marginal(problem: Problem, mode: Array) -> Array:
    return _marginal_under(problem, expansion_factors(problem, mode), mode)


@_proper_marginal.defjvp
def _log_marginal_jvp(primals: tuple[Problem, Array], tangents: Any) -> tuple[Array, Array]:
    problem, change = primals[0], tangents[0]
    value, (in_chain, states, covs, response) = _linearize(*primals)

    def through_cells(loadings: Array, constants: list[Array]) -> Array:
        moved = replace(problem, loadings=loadings, constants=constants)
        predictor = moved.predictor(states)
        slope, curvature = moved.slopes(predictor)
        if problem.keeps_cells:  # `covs` holds C V, and this has the value and slope of C V Cᵀ
            timed = 2 * loadings - problem.loadings
            spread = (jnp.expand_dims(timed, range(1, 5 - timed.ndim)) * covs).sum(-1)
        else:
            spread = jax.vmap(projected_variances)(loadings, covs)
        cells = (
            moved.log_cells(predictor) - curvature * spread / 2 + slope * moved.predictor(response)
        )
        return cells.sum((1, 2))

    _, slope = jax.jvp(
        through_cells, (problem.loadings, problem.constants), (change.loadings, change.constants)
    )
    for gradient, step in zip(*map(jax.tree.leaves, (in_chain, change.chain)), strict=True):
        slope += (gradient * step).reshape(len(value), -1).sum(-1)
    return value, slope


@jax.custom_jvp
def _linearize(problem: Problem, mode: Array) -> tuple[Array, tuple]:
    return _passes(problem, mode, expansion_factors(problem, mode))


@_linearize.defjvp
def _second_order(primals: tuple[Problem, Array], tangents: Any) -> tuple[Any, Any]:
    """One Newton step from the mode leaves it in place, and gives it its derivative."""

    def linearize(problem: Problem) -> tuple[Array, tuple]:
        def step(chain: Chain, J: Array, h: Array) -> Array:
            factors = differentiable_factors(J, h)
            return smoothed_means(chain, factors, filter_covariances(chain, factors))

        mode = jax.vmap(step)(problem.chain, *expand(problem, primals[1]))
        return _passes(problem, mode, jax.vmap(differentiable_factors)(*expand(problem, mode)))

    (_, terms), (_, slopes) = jax.jvp(linearize, primals[:1], tangents[:1])
    value, slope = jax.jvp(_proper_marginal, primals, tangents)
    return (value, terms), (slope, slopes)


def _passes(problem: Problem, mode: Array, factors: Factors) -> tuple[Array, tuple]:
    """log Z; then its gradient in the chain, ẑ, V (or C V, for few cells) and z̃."""
    third = third_derivatives(problem, mode)
    terms, (in_chain, covs, response) = in_turn(
        _sequence_passes, problem.chain, problem.loadings, factors, third
    )
    value = (terms + expansion_errors(problem, factors, mode)).sum(-1)
    return value, (in_chain, mode, covs, response)


def third_derivatives(problem: Problem, mode: Array) -> Array:
    return -elementwise_jvp(lambda at: problem.slopes(at)[1], problem.predictor(mode))[1]


def _cell_scales(C: Array, factors: Factors) -> Array | None:
    """If each factor is one cell, what turns a pull on that cell into the factor's data."""
    if not factors.loadings.shape[-2] == C.shape[-2] < C.shape[-1]:
        return None
    overlaps = (factors.loadings * C).sum(-1)
    inverse_roots = (C**2).sum(-1) / jnp.where(overlaps > 0, overlaps, jnp.inf)
    return diagonal(factors.noise_cov) * inverse_roots


def tilts_as_data(C: Array, factors: Factors, tilts: Array) -> Array:
    """A tilt s lies in the range of the loadings H, so it can enter as data x with HᵀR⁻¹x = s."""
    if (scales := _cell_scales(C, factors)) is not None:
        return scales * tilts
    size = C.shape[-1]
    values = diagonal(factors.noise_cov)[..., :size] * _forward_substitute(
        factors.loadings[:, :size].mT, pull_back(C, tilts)
    )
    return jnp.zeros_like(factors.values).at[:, :size].set(values)


def skew_response(
    chain: Chain, C: Array, factors: Factors, updates: Schedule[Update], tilts: Array
) -> Adjoints:
    """The adjoints whose means are z̃, to first order the posterior mean less the mode.

    `tilts` is ½ ℓ''' var η for each cell.
    """
    tilted = replace(factors, values=tilts_as_data(C, factors, tilts))
    resting = chain._replace(initial_mean=0 * chain.initial_mean, bias=0 * chain.bias)
    return smooth_means(resting, tilted, updates, filter_means(resting, tilted, updates))


def _sequence_passes(chain: Chain, C: Array, factors: Factors, third: Array) -> tuple[Array, tuple]:
    updates = filter_covariances(chain, factors)
    filtered = filter_means(chain, factors, updates)
    adjoints = smooth_means(chain, factors, updates, filtered)
    scales = _cell_scales(C, factors)
    collect = smoothed_cov if scales is None else disturbance_terms
    score = partial(chain_score, chain, factors, updates, collect=collect)
    in_chain, covs = score(adjoints)
    if C.shape[-2] < C.shape[-1]:
        covs = C @ covs if scales is None else scales[..., None] * covs[0]
        variances = (covs * C).sum(-1)
    else:
        variances = projected_variances(C, covs)
    response = skew_response(chain, C, factors, updates, third * variances / 2)
    through_mode = jax.jvp(score, (adjoints,), (response,))[1][0]
    in_chain = jax.tree.map(jnp.add, in_chain, through_mode)
    return factor_cells(updates, filtered).sum(-1), (in_chain, covs, response.means)


def _forward_substitute(lower: Array, values: Array) -> Array:
    return back_substitute(lower[:, ::-1, ::-1], values[:, ::-1])[:, ::-1]
