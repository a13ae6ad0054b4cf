"""From Laplace's posterior to the exact one, for one sequence.

Particles move as Laplace's posterior does, and are weighted by each step's true density over its
expansion. Weights for a whole path would collapse with its length, so the particles are resampled.
Those weights change slowly, and a stride of steps is taken at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ssm_ppl.filtering.laplace.steps import Expansion
from ssm_ppl.filtering.linalg import matmul, matvec
from ssm_ppl.filtering.linear.expansion import posterior_chain
from ssm_ppl.filtering.linear.smoother import Smoothed
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.filtering.resampling import systematic_resample

# A stride holds at most so many steps, and so many steps of all particles.
LONGEST_STRIDE, STRIDE_WORK = 32, 640
LEAST_STRIDES = 32


class Guide(NamedTuple):
    """A state may be a window, whose first entries are new and whose others are earlier ones."""

    expansion: Expansion  # about the mode
    heights: Array  # the log density of each step there
    gains: Array  # (T, new, remembered)
    roots: Array  # (T, new, remembered)

    @classmethod
    def of(cls, expansion: Expansion, heights: Array, moments: Smoothed, num_new: int) -> "Guide":
        size = max(moments.means.shape[-1] - num_new, num_new)
        covs, lag_covs = (x[:, :size, :size] for x in (moments.covs, moments.lag_covs))
        chain = posterior_chain(moments._replace(covs=covs, lag_covs=lag_covs))
        return cls(expansion, heights, *(x[:, :num_new] for x in chain))


class CorrectedRun(NamedTuple):
    log_weight: Array  # of an unbiased estimate of the true likelihood over Laplace's
    paths: Array  # (T, P, K), equally weighted
    effective_share: Array  # of the particles, on average over the strides


def _normals(key: Array, guide: Guide, count: int) -> Array:
    """In opposite pairs, which cancel the third derivatives. Single precision halves their cost."""
    num_steps, _, size = guide.roots.shape
    half = jax.random.normal(key, (num_steps, -(-count // 2), size), jnp.float32)
    return jnp.concatenate([half, -half], 1)[:, :count].astype(guide.roots.dtype)


def _walk(start: Array, gains: Array, shocks: Array) -> tuple[Array, Array]:
    """The last deviations from the mode, and those of every step."""

    def step(earlier: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        new = matvec(inputs[0], earlier[:, : gains.shape[-1]]) + inputs[1]
        return (jnp.concatenate([new, earlier[:, : -new.shape[1]]], 1),) * 2

    return jax.lax.scan(step, start, (gains, shocks))


def draw_paths(key: Array, guide: Guide, count: int) -> Array:
    """From Laplace's posterior, shaped (T, count, K)."""
    mode, shocks = guide.expansion.at, matmul(_normals(key, guide, count), guide.roots.mT)
    return mode[:, None] + _walk(jnp.zeros((count, mode.shape[1])), guide.gains, shocks)[1]


def run_corrected(
    key: Array, guide: Guide, log_density: Callable[[Array, Array], Array], count: int
) -> CorrectedRun:
    """`log_density(states, t)` takes every particle's state at that step."""
    (num_steps, size), keys = guide.expansion.at.shape, jax.random.split(key, 2)
    stride = max(min(LONGEST_STRIDE, STRIDE_WORK // count, num_steps // LEAST_STRIDES), 1)
    num_strides = -(-num_steps // stride)

    def by_stride(array: Array) -> Array:
        widths = [(0, num_strides * stride - num_steps)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths).reshape(num_strides, stride, *array.shape[1:])

    def log_weights(own: Guide, deviations: Array, t: Array) -> Array:
        at, slope, curvature = own.expansion
        expected = (deviations * (slope - matvec(curvature, deviations) / 2)).sum(-1)
        gained = log_density(at + deviations, jnp.minimum(t, num_steps - 1))
        gained = jnp.where(t < num_steps, gained - own.heights - expected, 0)
        return jnp.where(jnp.isnan(gained), -jnp.inf, gained)

    def advance(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        own, shocks, times, offset = inputs
        last, deviations = _walk(carry[0], own.gains, shocks)
        weights = carry[1] + jax.vmap(log_weights)(own, deviations, times).sum(0)
        log_term = logsumexp(weights)
        weights = jnp.where(jnp.isfinite(log_term), weights - log_term, even)
        share = jnp.isfinite(log_term) / (count * jnp.exp(2 * weights).sum())
        parents, weights = jax.lax.cond(
            (share < 0.5) | (times[-1] >= num_steps - 1),
            lambda: (systematic_resample(offset, weights).astype(jnp.int32), even),
            lambda: (steps(count), weights),
        )
        return (last[parents], weights), (log_term, share, deviations, parents)

    even = jnp.full(count, -jnp.log(count), guide.heights.dtype)
    shocks = matmul(_normals(keys[0], guide, count), guide.roots.mT)
    inputs = (
        *jax.tree.map(by_stride, (guide, shocks)),
        steps(num_strides * stride).reshape(num_strides, stride),
        jax.random.uniform(keys[1], (num_strides,), even.dtype),
    )
    start = jnp.zeros((count, size), even.dtype), even
    log_terms, shares, deviations, parents = jax.lax.scan(advance, start, inputs)[1]
    lines = jax.lax.scan(lambda x, own: (own[x],) * 2, steps(count), parents, reverse=True)[1]
    paths = jax.vmap(lambda own, line: own[:, line])(deviations, lines).reshape(-1, count, size)
    return CorrectedRun(
        log_terms.sum(), guide.expansion.at[:, None] + paths[:num_steps], shares.mean()
    )
