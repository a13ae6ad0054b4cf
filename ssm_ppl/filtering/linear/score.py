"""The gradient of the log-likelihood in closed form, from one backward pass.

With smoothed means ẑ, filtered covariances P and the adjoints (r, N) of `backward`:

    ∂/∂b[t] = r[t]     ∂/∂Q[t] = ½ (r rᵀ - N)[t]     ∂/∂A[t] = r[t] ẑ[t-1]ᵀ - N[t] A[t] P[t-1]

The initial mean and covariance take the places of b[0] and Q[0].
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, at_step, leaving
from ssm_ppl.filtering.linalg import (
    diagonal,
    matmul,
    matvec,
    outer,
    sandwich,
    summed_outer,
    through_triangle,
)
from ssm_ppl.filtering.linear.backward import Adjoints, step_curvature
from ssm_ppl.filtering.linear.forward import Update
from ssm_ppl.filtering.linear.observations import Observations, to_ndim
from ssm_ppl.filtering.linear.residuals import Residuals
from ssm_ppl.filtering.linear.transitions import transitions_of
from ssm_ppl.filtering.recursion import Schedule, steps, sum_backward


def chain_score(
    chain: Chain,
    factors: Factors,
    updates: Schedule[Update],
    adjoints: Adjoints,
    collect: Callable[[Update, Array], Any],
    curvatures: Array | None = None,
    length: Array | None = None,
) -> tuple[Chain, Any]:
    """The gradient in the chain, and `collect(update, AᵀNA)` at each step.

    If the schedule settles, what is collected comes summed over the steps. Given `curvatures`, the
    N of every step, nothing is left to loop over. Only a schedule that settles takes a `length`.
    """
    A, num_steps = transitions_of(chain), len(factors.values)

    def step(N: Array, t: Array) -> tuple[Array, tuple]:
        update, (NA, ahead) = updates.at(t), A.pull_back(t, N)
        entry = N, A.free_entries(NA, update.cov), collect(update, ahead)
        return step_curvature(ahead, update, at_step(factors.loadings, t)), entry

    def summing(carry: tuple[Array, Array, Array], t: Array) -> tuple[tuple, Any]:
        earlier, (N, NAP, collected) = step(carry[0], t)
        return (earlier, carry[1] + N, carry[2] + NAP), collected

    start = jnp.zeros_like(chain.initial_cov)
    if curvatures is not None:
        N0 = curvatures[0]
        N, NAP, collected = jax.vmap(step)(leaving(curvatures), steps(num_steps))[1]
    elif updates.settled is None and A.matrix.ndim == chain.noise_cov.ndim == 2:
        sums = start, start, jnp.zeros_like(jax.eval_shape(A.free_entries, start, start))
        (N0, N, NAP), collected = jax.lax.scan(summing, sums, steps(num_steps), reverse=True)
    elif updates.settled is None:
        N0, (N, NAP, collected) = jax.lax.scan(step, start, steps(num_steps), reverse=True)
    else:
        N0, (N, NAP, collected) = sum_backward(step, start, num_steps, updates.settled, length)

    def entering(gradient: Array, ndim: int = 2) -> Array:
        return gradient if gradient.ndim == ndim else jnp.roll(gradient, 1, axis=0)

    r0, r = adjoints.states[0], leaving(adjoints.states, 1)
    gradient = chain._replace(
        initial_mean=r0,
        initial_cov=(outer(r0, r0) - N0) / 2,
        transition=entering(
            _outer_less(r, adjoints.means, A.as_matrix(NAP), chain.transition.ndim)
        ),
        bias=entering(to_ndim(r, chain.bias.ndim), 1),
        noise_cov=entering(_outer_less(r, r, N, chain.noise_cov.ndim)) / 2,
    )
    return gradient, collected


def smoothed_cov(update: Update, ahead: Array) -> Array:
    """P - P (AᵀNA) P. With a vague start, only its products with observed loadings are accurate."""
    return update.cov - matmul(matmul(update.cov, ahead), update.cov)


def score(
    chain: Chain,
    data: Observations,
    factors: Factors,
    updates: Schedule[Update],
    adjoints: Adjoints,
    curvatures: Array | None,
    residuals: Residuals | None,
    length: Array | None = None,
) -> tuple[Chain, Observations]:
    """The gradient in the chain and in the observation model, each shaped as its argument.

    Data that collapses comes with its `residuals` at the smoothed means. Past any `length`, the
    adjoints and the centred data are zero.
    """
    collect = disturbance_terms if residuals is None else smoothed_cov
    in_chain, collected = chain_score(
        chain, factors, updates, adjoints, collect, curvatures, length
    )
    if residuals is None:
        smoothing_errors, in_loadings, in_noise = _score_from_disturbances(
            data, adjoints, collected
        )
    else:
        smoothing_errors, in_loadings, in_noise = _score_from_moments(
            data, adjoints.means, collected, residuals, data.counts() if length is None else length
        )
    if residuals and data.bias.ndim == data.noise.ndim == 1:
        in_bias = residuals.sums / data.noise
    else:
        in_bias = to_ndim(smoothing_errors, data.bias.ndim)
    return in_chain, replace(
        data,
        loadings=in_loadings,
        bias=in_bias,
        noise=in_noise,
        values=-smoothing_errors,
        seen=None,
    )


def disturbance_terms(update: Update, ahead: Array) -> tuple[Array, Array]:
    """R⁻¹ C V and R⁻¹ - R⁻¹ C V Cᵀ R⁻¹ for smoothed V, in forms that hold for singular R."""
    E, d, G, P = update
    gain = matmul(G, E).T
    return gain - matmul(matmul(gain, ahead), P), matmul(E.T / d, E) + sandwich(gain, ahead)


def _score_from_disturbances(
    data: Observations, adjoints: Adjoints, terms: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    smoothing_errors, (cross, precision) = adjoints.factors, terms
    if data.seen is not None:
        precision = jnp.where(outer(data.seen, data.seen), precision, 0)
    in_noise = (
        _outer_less(smoothing_errors, smoothing_errors, precision, data.noise.ndim + data.diagonal)
        / 2
    )
    in_loadings = _outer_less(smoothing_errors, adjoints.means, cross, data.loadings.ndim)
    return smoothing_errors, in_loadings, diagonal(in_noise) if data.diagonal else in_noise


def _score_from_moments(
    data: Observations, means: Array, covs: Array, residuals: Residuals, counts: Array
) -> tuple[Array, Array, Array]:
    """Fisher's identity: the expected gradient of log p(y | z)."""
    C, precision, errors = data.loadings, 1 / data.noise, residuals.errors
    if C.ndim == 3 or precision.ndim == 2:
        CV = data.where_seen(jnp.ones_like(errors))[..., None] * (C @ covs.mT)
        cross = to_ndim((outer(errors, means) - CV) * precision[..., None], C.ndim)
    else:
        if data.seen is None:
            totals = to_ndim(covs, 2)
        else:
            totals = through_triangle(partial(summed_outer, data.seen.astype(C.dtype)), covs)
        CV = matvec(totals, C)
        cross = (residuals.products - CV) * precision[:, None]
    squares = residuals.squares + to_ndim((CV * C).sum(-1), precision.ndim)
    return errors * precision, cross, precision * (precision * squares - counts) / 2


def _outer_less(left: Array, right: Array, correction: Array, ndim: int) -> Array:
    return (left.T @ right if ndim == 2 else outer(left, right)) - to_ndim(correction, ndim)
