"""Filtering by a Laplace approximation at each step, which sees nothing of later data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ssm_ppl.filtering.ascent import NewtonRun, NewtonStep, damped_newton
from ssm_ppl.filtering.chain import Chain, FilterRun, Gaussian, at_step, leaving
from ssm_ppl.filtering.linalg import psd_root, sandwich
from ssm_ppl.filtering.quadrature import normal_nodes
from ssm_ppl.filtering.recursion import steps


def laplace_filter(
    chain: Chain,
    log_density: Callable[[Array, Array], Array],
    num_steps: int,
    matches_moments: bool = False,
) -> FilterRun:
    """`log_density(state, t)` is log p(y[t] | z[t]).

    With `matches_moments`, importance sampling takes each update from the mode to the mean.
    """
    A, b, Q = leaving(chain.transition), leaving(chain.bias, 1), leaving(chain.noise_cov)

    def step(belief: Gaussian, t: Array) -> tuple[Gaussian, FilterRun]:
        updated, log_term = laplace_update(belief, lambda x: log_density(x, t), matches_moments)
        following = Gaussian(
            at_step(A, t) @ updated.mean + at_step(b, t, 1),
            sandwich(at_step(A, t), updated.cov) + at_step(Q, t),
        )
        return following, FilterRun(belief, updated, log_term)

    return jax.lax.scan(step, Gaussian(chain.initial_mean, chain.initial_cov), steps(num_steps))[1]


def laplace_update(
    belief: Gaussian, log_density: Callable[[Array], Array], matches_moments: bool = False
) -> tuple[Gaussian, Array]:
    """The belief given one step's data, and the log density of that data."""
    root = psd_root(belief.cov)

    def merit(x: Array) -> Array:
        return log_density(belief.mean + root @ x) - x @ x / 2

    def expand(run: NewtonRun) -> NewtonStep:
        height, gradient = jax.value_and_grad(merit)(run.point)
        curvatures, axes = jnp.linalg.eigh(-jax.hessian(merit)(run.point))
        curvatures = jnp.maximum(jnp.abs(curvatures), 1e-3)
        move = axes @ (axes.T @ gradient / curvatures)
        return NewtonStep(move, gradient @ move, height=height, extra=(curvatures, axes))

    start = jnp.zeros_like(belief.mean)
    # The covariance comes from before the last step, so that step must be a very short one.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6
    prior = jnp.ones_like(start), jnp.eye(len(start), dtype=start.dtype)
    mode, (curvatures, axes), *_ = damped_newton(merit, expand, start, tolerance, extra=prior)
    spread, log_volume = axes / jnp.sqrt(curvatures), -jnp.log(curvatures).sum() / 2
    if not matches_moments:
        cov = sandwich(root, spread @ spread.T)
        return Gaussian(belief.mean + root @ mode, cov), merit(mode) + log_volume
    normals, shares = (jnp.asarray(x, start.dtype) for x in normal_nodes(len(start)))
    points = mode + normals @ spread.T
    log_weights = jax.vmap(merit)(points) + (normals**2).sum(1) / 2 + jnp.log(shares)
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    weights, log_mean = jax.nn.softmax(log_weights), logsumexp(log_weights)
    errors = points - (mean := weights @ points)
    cov = sandwich(root, (weights * errors.T) @ errors)
    return Gaussian(belief.mean + root @ mean, cov), log_mean + log_volume
