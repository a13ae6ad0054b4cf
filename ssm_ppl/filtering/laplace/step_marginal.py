"""Laplace's approximation for a `StepProblem`, with its exact gradient.

It is the formula of `marginal`, where the determinant now depends on the mode with the slope
s[t] = -½ ∇ tr(V[t] J[t]), for each step's curvature J and posterior covariance V.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors
from ssm_ppl.filtering.laplace.scalar import scalar_score, scalar_spread, smooth_scalar
from ssm_ppl.filtering.laplace.steps import (
    Expansion,
    StepProblem,
    factors_of,
    height,
    is_scalar,
    newton_target,
)
from ssm_ppl.filtering.linalg import matvec
from ssm_ppl.filtering.linear.backward import smooth_means
from ssm_ppl.filtering.linear.diffuse import log_normalizer, resolve
from ssm_ppl.filtering.linear.expansion import differentiable_factors
from ssm_ppl.filtering.linear.forward import filter_covariances, filter_means
from ssm_ppl.filtering.linear.score import chain_score, smoothed_cov
from ssm_ppl.filtering.linear.smoother import smooth, smoothed_means
from ssm_ppl.filtering.recursion import in_turn

Factorize = Callable[..., Factors]


@jax.custom_jvp
def step_log_marginal(problem: StepProblem, mode: Array, adjoints: Array) -> Array:
    """log Z of each sequence. `mode` must be the problem's mode: it is differentiated as such."""
    target = in_turn(newton_target, problem.chain, problem.expand(mode))
    return height(problem, mode, adjoints) + target.log_volume


@step_log_marginal.defjvp
def _with_slope(primals: tuple, tangents: Any) -> tuple[Array, Array]:
    problem, change = primals[0], tangents[0]
    value, (in_chain, mode, covs, response) = _linearize(*primals)

    def through_steps(constants: list[Array]) -> Array:
        moved = replace(problem, constants=constants)
        _, slope, curvature = moved.expand(mode)
        shift = (slope * response).sum(-1) - (covs * curvature).sum((-2, -1)) / 2
        return (moved.log_steps(mode) + shift).sum(1)

    slope = jax.jvp(through_steps, (problem.constants,), (change.constants,))[1]
    for gradient, step in zip(*map(jax.tree.leaves, (in_chain, change.chain)), strict=True):
        slope += (gradient * step).reshape(len(value), -1).sum(-1)
    return value, slope


@jax.custom_jvp
def _linearize(problem: StepProblem, mode: Array, adjoints: Array) -> tuple[Array, tuple]:
    log_volume, terms = _passes(problem, mode, None if is_scalar(problem.chain) else factors_of)
    return height(problem, mode, adjoints) + log_volume, terms


@_linearize.defjvp
def _second_order(primals: tuple, tangents: Any) -> tuple[Any, Any]:
    """One Newton step from the mode leaves it in place, and gives it its derivative."""

    def linearize(problem: StepProblem) -> tuple:
        factors = jax.vmap(_differentiable)(problem.expand(primals[1]))
        return _passes(problem, jax.vmap(_means)(problem.chain, factors), _differentiable)[1]

    terms, slopes = jax.jvp(linearize, primals[:1], tangents[:1])
    value, slope = jax.jvp(step_log_marginal, primals, tangents)
    return (value, terms), (slope, slopes)


def _differentiable(expansion: Expansion, slope: Array | None = None) -> Factors:
    at, own, J = expansion
    return differentiable_factors(J, own + matvec(J, at) if slope is None else slope)


def _means(chain: Chain, factors: Factors) -> Array:
    chain, updates, *_ = resolve(chain, factors)
    return smoothed_means(chain, factors, updates)


def _passes(problem: StepProblem, mode: Array, factorize: Factorize | None) -> tuple[Array, tuple]:
    """Half the log determinant; then the gradient in the chain, ẑ, V and z̃."""
    chain = problem.chain
    expansion, pull_back = jax.vjp(problem.expand, mode)
    spread, score = (
        (_scalar_spread, _scalar_score)
        if factorize is None
        else (partial(x, factorize) for x in (_DIFFUSE if chain.diffuse else _PROPER))
    )
    log_volume, covs, kept = in_turn(spread, chain, expansion)
    (tilt,) = pull_back(Expansion(jnp.zeros_like(mode), jnp.zeros_like(mode), -covs / 2))
    in_chain, response = in_turn(score, chain, expansion, kept, tilt)
    return log_volume, (in_chain, mode, covs, response)


def _scalar_spread(chain: Chain, expansion: Expansion) -> tuple[Array, Array, Any]:
    at, slope, J = expansion
    run = smooth_scalar(chain, J, slope + J[:, 0] * at)
    variances, N = scalar_spread(chain, J, run)
    return -jnp.log(run.gains).sum() / 2, variances[..., None], (run, N)


def _scalar_score(chain: Chain, expansion: Expansion, kept: Any, tilt: Array) -> tuple:
    return scalar_score(chain, expansion.curvature, kept[0], kept[1], tilt)


def _at_rest(chain: Chain) -> Chain:
    return chain._replace(
        initial_mean=jnp.zeros_like(chain.initial_mean), bias=jnp.zeros_like(chain.bias)
    )


def _half_log_det(pivots: Array) -> Array:
    return -jnp.log(jnp.abs(pivots)).sum() / 2


def _proper_spread(factorize: Factorize, chain: Chain, expansion: Expansion) -> tuple:
    updates = filter_covariances(chain, factors := factorize(expansion))
    adjoints = smooth_means(chain, factors, updates, filter_means(chain, factors, updates))
    in_chain, covs = chain_score(chain, factors, updates, adjoints, smoothed_cov)
    return _half_log_det(updates.entries.variances), covs, (updates, adjoints, in_chain)


def _proper_score(
    factorize: Factorize, chain: Chain, expansion: Expansion, kept: Any, tilt: Array
) -> tuple:
    (updates, adjoints, in_chain), tilted, resting = (
        kept,
        factorize(expansion, tilt),
        _at_rest(chain),
    )
    response = smooth_means(resting, tilted, updates, filter_means(resting, tilted, updates))
    score = partial(chain_score, chain, tilted, updates, collect=smoothed_cov)
    through_mode = jax.jvp(score, (adjoints,), (response,))[1][0]
    return jax.tree.map(jnp.add, in_chain, through_mode), response.means


def _diffuse_spread(factorize: Factorize, chain: Chain, expansion: Expansion) -> tuple:
    _, updates, _, log_volume = resolve(chain, factors := factorize(expansion))
    return log_volume + _half_log_det(updates.entries.variances), smooth(chain, factors).covs, None


def _diffuse_score(
    factorize: Factorize, chain: Chain, expansion: Expansion, _: None, tilt: Array
) -> tuple:
    factors = factorize(expansion)
    in_chain = jax.grad(lambda x: log_normalizer(x, factors) + (tilt * _means(x, factors)).sum())
    return in_chain(chain), _means(_at_rest(chain), factorize(expansion, tilt))


_PROPER, _DIFFUSE = (_proper_spread, _proper_score), (_diffuse_spread, _diffuse_score)
