"""Smoothed moments, leave-one-out terms and path draws of a chain under Gaussian factors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.filtering.chain import Chain, Factors, at_step, leaving
from ssm_ppl.filtering.linalg import (
    decorrelate,
    diagonal,
    matmul,
    matvec,
    psd_root,
    sandwich,
    symmetrize,
)
from ssm_ppl.filtering.linear.backward import smooth_means, step_curvature
from ssm_ppl.filtering.linear.diffuse import (
    at_rest,
    directions,
    identified_root,
    resolve,
    with_proper_start,
)
from ssm_ppl.filtering.linear.forward import (
    Update,
    factor_cells,
    filter_covariances,
    filter_means,
    retained,
)
from ssm_ppl.filtering.linear.observations import apply_loadings
from ssm_ppl.filtering.linear.transitions import transitions_of
from ssm_ppl.filtering.recursion import Schedule, run_backward, run_forward


class Smoothed(NamedTuple):
    means: Array  # (T, K)
    covs: Array  # (T, K, K)
    lag_covs: Array  # (T, K, K): Cov(z[t], z[t-1]), zero at step 0
    log_normalizer: Array  # the sum of `factor_cells`


def smoothed_means(chain: Chain, factors: Factors, updates: Schedule[Update]) -> Array:
    return smooth_means(chain, factors, updates, filter_means(chain, factors, updates)).means


def smooth(chain: Chain, factors: Factors) -> Smoothed:
    """The moments of the path given every factor."""
    return smooth_with_response(chain, factors)[0]


def smooth_with_response(
    chain: Chain, factors: Factors
) -> tuple[Smoothed, Callable[[Array], Array]]:
    """Those moments, and the linear map from a change of the factors' values to that of the means.

    P - PNP cancels when the start is vague. So the recursions run with a sliver of the initial
    covariance, enough to keep exact observations regular, and the rest enters as de Jong's
    regression on δ ~ N(0, I), where z[0] gains F δ and each smoothed mean gains X[t] δ. The
    entries of δ that belong to diffuse states have a flat prior.
    """
    sliver = float(jnp.finfo(chain.initial_cov.dtype).eps) ** (1 / 3)
    F = psd_root((1 - sliver) * chain.initial_cov)
    chain = chain._replace(initial_cov=sliver * chain.initial_cov)
    prior = jnp.eye(len(F), dtype=F.dtype)
    factorize = identified_root if chain.diffuse else jnp.linalg.cholesky
    if chain.diffuse:
        flat = jnp.diag(directions(chain).sum(0))
        F, prior, chain = F + flat, prior - flat, with_proper_start(chain, factors)
    updates = filter_covariances(chain, factors)
    N0, covs, lag_covs, X = _smooth_covariances(chain, factors, updates, F)
    root = factorize(prior + F.T @ N0 @ F)
    spread = solve_triangular(root, jnp.eye(len(F), dtype=F.dtype), lower=True).T

    def solve(chain: Chain, factors: Factors) -> tuple[Array, Array]:
        adjoints = smooth_means(chain, factors, updates, filter_means(chain, factors, updates))
        delta = spread @ (spread.T @ (F.T @ adjoints.states[0]))
        return adjoints.means + X @ delta, delta

    def respond(change: Array) -> Array:
        resting = chain._replace(initial_mean=0 * chain.initial_mean, bias=0 * chain.bias)
        return solve(resting, replace(factors, values=change))[0]

    means, delta = solve(chain, factors)
    at_mode = chain._replace(initial_mean=chain.initial_mean + F @ delta)
    terms = factor_cells(updates, filter_means(at_mode, factors, updates))
    scattered = X @ spread
    earlier = jnp.concatenate([jnp.zeros_like(scattered[:1]), scattered[:-1]])
    smoothed = Smoothed(
        means=means,
        covs=covs + matmul(scattered, scattered.mT),
        lag_covs=jnp.roll(lag_covs, 1, axis=0).at[0].set(0) + matmul(scattered, earlier.mT),
        log_normalizer=terms.sum() - delta @ prior @ delta / 2 - jnp.log(jnp.diag(root)).sum(),
    )
    return smoothed, respond


def _filtered_response(
    chain: Chain, factors: Factors, updates: Schedule[Update], F: Array
) -> Schedule[Array]:
    """How each filtered mean moves with δ. It settles near zero, once the filter has forgotten."""
    A, num_steps = leaving(chain.transition), len(factors.values)
    negligible = float(jnp.finfo(F.dtype).eps) ** 2

    def step(X: Array, t: Array) -> tuple[Array, Array]:
        X = matmul(retained(updates.at(t), at_step(factors.loadings, t)), X)
        return matmul(at_step(A, t), X), X

    def forgotten(_: Array, X: Array, t: Array) -> Array:
        small = (X**2).sum(1) <= negligible * diagonal(updates.at(t).cov)
        return (t > jnp.asarray(updates.settled)) & small.all()

    return run_forward(step, F, num_steps, None if updates.settled is None else forgotten)


def _smooth_covariances(
    chain: Chain, factors: Factors, updates: Schedule[Update], F: Array
) -> tuple[Array, Array, Array, Array]:
    """N[0]; then by step Cov(z[t]), Cov(z[t+1], z[t]) and the smoothed mean's response to δ."""
    A, Q = leaving(chain.transition), leaving(chain.noise_cov)
    response = _filtered_response(chain, factors, updates, F)

    def step(N: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        update, transition, X = updates.at(t), at_step(A, t), response.at(t)
        NA = matmul(N, transition)
        ahead = matmul(transition.T, NA)
        shrinkage = matmul(update.cov, ahead)
        cov = symmetrize(update.cov - matmul(shrinkage, update.cov))
        lag_cov = matmul(transition, cov) - matmul(at_step(Q, t), matmul(NA, update.cov))
        entry = cov, lag_cov, X - matmul(shrinkage, X)
        return step_curvature(ahead, update, at_step(factors.loadings, t)), entry

    N0, moments = run_backward(step, jnp.zeros_like(F), len(factors.values), response.settled)
    return N0, *moments


def leave_one_out(chain: Chain, factors: Factors) -> Array:
    """log p(x[t] | every other x), without the constant -½ M log 2π.

    Given the others, x[t] has precision S⁻¹ + (GE)ᵀ AᵀNA (GE), and the adjoint is its score. A
    diffuse start takes some of that precision. Where it takes all, the term is -inf.
    """
    chain, updates, spread, _ = resolve(chain, factors)

    def smoothing_errors_of(chain: Chain, factors: Factors) -> Array:
        return smooth_means(chain, factors, updates, filter_means(chain, factors, updates)).factors

    smoothing_errors, A = smoothing_errors_of(chain, factors), transitions_of(chain)

    def step(N: Array, t: Array) -> tuple[Array, Any]:
        update = E, d, G, _ = updates.at(t)
        ahead = A.pull_back(t, N)[1]
        precision = matmul(E.T / d, E) + sandwich(matmul(G, E).T, ahead)
        entry = precision if len(spread) else decorrelate(precision, definite=factors.definite)
        return step_curvature(ahead, update, at_step(factors.loadings, t)), entry

    start = jnp.zeros_like(chain.initial_cov)
    _, found = run_backward(step, start, len(smoothing_errors), updates.settled)
    is_needed = jnp.zeros(len(smoothing_errors), bool)
    if len(spread):
        moved = jax.vmap(lambda x: smoothing_errors_of(*at_rest(chain, factors, x)), out_axes=-1)(
            spread
        )
        least = jnp.finfo(smoothing_errors.dtype).eps ** 0.6 * jnp.abs(diagonal(found))
        found = jax.vmap(partial(decorrelate, definite=False))(found - moved @ moved.mT)
        is_needed = (jnp.abs(found[1]) <= least).any(-1)
    rotations, pivots = found
    terms = (jnp.log(jnp.abs(pivots)) - matvec(rotations, smoothing_errors) ** 2 / pivots).sum(
        -1
    ) / 2
    return jnp.where(is_needed, -jnp.inf, terms)


def perturb(key: Array, chain: Chain, factors: Factors) -> tuple[Chain, Factors]:
    """The model with each mean shifted by a draw of its own noise.

    Its smoothed mean is an exact draw from the posterior of the original. No covariance is
    inverted, and nothing grows with an explosive transition.
    """
    (num_steps, width), size = factors.values.shape, len(chain.initial_mean)
    normals = jax.random.normal(key, (num_steps, size + width), factors.values.dtype)
    # Step 0 has no transition, which leaves its numbers for the start.
    shifted = chain._replace(
        initial_mean=chain.initial_mean + psd_root(chain.initial_cov) @ normals[0, :size],
        bias=chain.bias + apply_loadings(psd_root(chain.noise_cov), normals[:, :size]),
    )
    noisy = factors.values + apply_loadings(psd_root(factors.noise_cov), normals[:, size:])
    return shifted, replace(factors, values=noisy)


def sample_path(key: Array, chain: Chain, factors: Factors) -> Array:
    """A draw of the path given every factor, by one pass forward and one backward."""
    chain, factors = perturb(key, chain, factors)
    chain, updates, *_ = resolve(chain, factors)
    return smoothed_means(chain, factors, updates)
