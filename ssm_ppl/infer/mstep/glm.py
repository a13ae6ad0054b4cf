"""The M-step of a GLM emission: Newton's method on each channel's expected log-likelihood.

Under Gaussian states a channel's predictor has mean μ = wᵀv and variance s = wᵀVw, so the expected
log density of a cell is a function F(μ, s), and its derivatives give those in the weights w.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.ascent import backtrack
from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import as_index, diagonal, matvec, outer
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.weights import Layout, Prior, with_prior
from ssm_ppl.program.model_trace import ModelTrace
from ssm_ppl.solvers.expectation import States


def expected_log_likelihood(regression: Regression, trace: ModelTrace, states: States) -> Array:
    _, emission, value = regression.observed(trace)
    states, shares = states.by_regime() if regression.switches else (states, 1.0)
    moments = emission.predictor_moments(Gaussian(states.means, states.covs))  # type: ignore[arg-type]
    return (shares * emission.expected_log_prob(*moments, value)).sum()


def newton_update(layout: Layout, trace: ModelTrace, prior: Prior, states: States) -> Array:
    """One damped step. The weights move little between iterations, so a second gains nothing."""
    (regression,) = layout.block.regressions
    _, emission, value = regression.observed(trace)
    columns = as_index(regression.columns(trace, layout.block.arguments))
    weights = regression.arrays(trace).weights
    weights = weights.reshape(weights.shape[-2:])
    size, cells = states.means.shape[-1], (*states.means.shape[:-1], len(weights))
    v = regression.regressors(trace, states.means).reshape(-1, weights.shape[-1])
    V = states.covs.reshape(-1, size, size)  # type: ignore[union-attr]

    def expected(mean: Array, variance: Array) -> Array:
        return emission.expected_log_prob(
            mean.reshape(cells), variance.reshape(cells), value
        ).reshape(mean.shape)

    def predictor(W: Array) -> tuple[Array, Array]:
        return v @ W.T, jnp.tensordot(V, outer(W[:, :size], W[:, :size]), ((1, 2), (1, 2)))

    def merit(block: Array) -> Array:
        error = block - prior.mean
        penalty = (error * matvec(prior.precision, error)).sum(-1) / 2
        return expected(*predictor(weights.at[:, columns].set(block[0]))).sum(0) - penalty

    block = weights[None, :, columns]
    gradient, hessian = _derivatives(expected, *predictor(weights), weights, v, V)
    terms = gradient[None, :, columns], _absolute(-hessian[:, columns][:, :, columns])[None]
    _, gradient, precision = with_prior(layout, prior, block, terms)
    step = jnp.linalg.solve(precision, gradient[..., None])[..., 0]
    stride, _ = backtrack(lambda stride: merit(block + stride[..., None] * step), merit(block))
    return jnp.where(stride[..., None] > 0, block + stride[..., None] * step, block)


def _derivatives(
    F: Callable, mean: Array, variance: Array, W: Array, v: Array, V: Array
) -> tuple[Array, Array]:
    """The gradient and Hessian of each channel's sum of F, in its weights."""
    slopes = jax.grad(lambda *at: F(*at).sum(), (0, 1))
    (in_mean, in_variance), curvature = jax.linearize(slopes, mean, variance)
    ones, zeros = jnp.ones_like(mean), jnp.zeros_like(mean)
    (mean_mean, mixed), (_, variance_variance) = curvature(ones, zeros), curvature(zeros, ones)
    size, padding = V.shape[-1], W.shape[-1] - V.shape[-1]

    def channel(inputs: tuple[Array, ...]) -> Array:
        c, mixed, variance_variance = inputs
        slope = 2 * V @ c  # of s in the loadings
        cross = jnp.pad((mixed[:, None] * slope).T @ v, ((0, padding), (0, 0)))
        return (
            cross + cross.T + jnp.pad((variance_variance[:, None] * slope).T @ slope, (0, padding))
        )

    # One channel at a time, so that memory holds no array of steps × channels × states.
    hessian = jax.lax.map(channel, (W[:, :size], mixed.T, variance_variance.T))
    weighted = 2 * jnp.tensordot(in_variance.T, V, 1)
    gradient = (in_mean.T @ v).at[:, :size].add(matvec(weighted, W[:, :size]))
    return gradient, (hessian + jnp.tensordot(mean_mean.T, outer(v, v), 1)).at[:, :size, :size].add(
        weighted
    )


def _absolute(matrices: Array) -> Array:
    """Flip negative curvature, so that Newton's step climbs where the family is not log-concave."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrices)))
    scale = outer(*[jnp.where(scale > 0, scale, 1)] * 2)
    curvatures, axes = jnp.linalg.eigh(matrices / scale)
    return (axes * jnp.abs(curvatures)[..., None, :]) @ axes.mT * scale
