"""What is believed of the state at each step: a Gaussian, or a cloud of weighted points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.emissions import Emission, GaussianEmission
from ssm_ppl.distributions.flow import inner_emission
from ssm_ppl.filtering.chain import Gaussian
from ssm_ppl.filtering.linalg import diagonal, eigen_root, matvec, outer
from ssm_ppl.filtering.linear.diffuse_filter import Unbounded

# Draws behind the correlations between channels, where they have no closed form.
CORRELATION_DRAWS = 1000


class Cloud(NamedTuple):
    points: Array  # (..., T, N, K)
    weights: Array  # (..., T, N), summing to one


class Mixture(NamedTuple):
    """Gaussians, each in one regime."""

    mean: Array  # (..., T, N, K)
    cov: Array
    weights: Array  # (..., T, N), summing to one
    regimes: Array


class Summary(NamedTuple):
    mean: Any
    variance: Any
    cov: Any  # None unless asked for
    lag_cov: Any = None  # with the step before


Belief = Gaussian | Unbounded | Cloud | Mixture


def _mixed(mixture: Mixture, summarize: Callable[[Gaussian, Array], Summary]) -> Summary:
    """`summarize(belief, regimes)` takes one component of each step."""
    axis = mixture.weights.ndim - 1
    mean, cov, weights, regimes = (jnp.moveaxis(x, axis, 0) for x in mixture)
    parts = jax.lax.map(lambda x: summarize(Gaussian(*x[:2]), x[2]), (mean, cov, regimes))

    def average(terms: Array) -> Array:
        own = weights.reshape(weights.shape + (1,) * (terms.ndim - weights.ndim))
        return jnp.where(own > 0, own * terms, 0).sum(0)

    gaps = parts.mean - (center := average(parts.mean))
    spread = None if parts.cov is None else average(parts.cov + outer(gaps, gaps))
    return Summary(center, average(parts.variance + gaps**2), spread)


def _widened(summary: Summary, is_open: Array) -> Summary:
    """What a diffuse start still leaves open has an infinite variance, and so has each pair."""
    cov = summary.cov
    cov = None if cov is None else jnp.where(outer(is_open, is_open), jnp.inf, cov)
    return Summary(summary.mean, jnp.where(is_open, jnp.inf, summary.variance), cov)


def summarize_states(belief: Belief, cov: bool = False) -> Summary:
    if isinstance(belief, Mixture):
        return _mixed(belief, lambda own, _: summarize_states(own, cov))
    if isinstance(belief, Unbounded):
        return _widened(summarize_states(Gaussian(*belief[:2]), cov), belief.open.any(-1))
    if isinstance(belief, Gaussian):
        return Summary(
            belief.mean, jnp.maximum(diagonal(belief.cov), 0), belief.cov if cov else None
        )
    weights = belief.weights[..., None]
    mean = (weights * belief.points).sum(-2)
    spread = jnp.sqrt(weights) * (belief.points - mean[..., None, :])
    return Summary(mean, (spread**2).sum(-2), spread.mT @ spread if cov else None)


def cloud_lag_covs(paths: Cloud) -> Array:
    """For points of equal weight, each of which follows one path."""
    spread = jnp.sqrt(paths.weights)[..., None] * (
        paths.points - paths.points.mean(-2, keepdims=True)
    )
    return spread.mT @ jnp.roll(spread, 1, -3).at[..., 0, :, :].set(0)


def summarize_data(belief: Belief, emission: Emission, cov: bool = False) -> Summary:
    """The moments of a fresh observation at each step."""
    if isinstance(belief, Mixture):
        return _mixed(belief, lambda own, s: summarize_data(own, emission.given_regimes(s), cov))
    if isinstance(belief, Unbounded):
        summary = summarize_data(Gaussian(*belief[:2]), emission, cov)
        return _widened(summary, belief.is_open(inner_emission(emission).timed("loadings")))
    if isinstance(belief, Gaussian):
        mean, variance = emission.moments(belief)
    else:
        mean, variance = _cloud_moments(belief, emission)
    if not cov:
        return Summary(mean, variance, None)
    if isinstance(emission, GaussianEmission):
        C, noise = emission.timed("loadings"), emission.noise_matrix()
        noise = noise if emission.varies(emission.noise_name) else noise[..., None, :, :]
        return Summary(mean, variance, C @ summarize_states(belief, True).cov @ C.mT + noise)
    scatter = _drawn_scatter(belief, emission, mean)
    scale = jnp.sqrt(variance / jnp.where(diagonal(scatter) > 0, diagonal(scatter), 1))
    return Summary(mean, variance, scatter * outer(scale, scale))


def _cloud_moments(cloud: Cloud, emission: Emission) -> tuple[Array, Array]:
    center = emission.moments_given(summarize_states(cloud).mean)[0]

    def add(sums: tuple[Array, Array], member: Cloud) -> tuple[tuple[Array, Array], None]:
        mean, variance = emission.moments_given(member.points)
        shift = emission.difference(mean, center)
        terms = (shift, shift**2 + variance)
        weights = member.weights[..., None]
        first, second = (jnp.where(weights > 0, weights * term, 0) for term in terms)
        return (sums[0] + first, sums[1] + second), None

    members = Cloud(jnp.moveaxis(cloud.points, -2, 0), jnp.moveaxis(cloud.weights, -1, 0))
    (first, second), _ = jax.lax.scan(add, (0 * center, 0 * center), members)
    return emission.wrap(center + first), second - first**2


def _drawn_scatter(belief: Belief, emission: Emission, mean: Array) -> Array:
    roots: Any = eigen_root(belief.cov) if isinstance(belief, Gaussian) else None

    def draw_states(key: Array) -> Array:
        if isinstance(belief, Cloud):
            chosen = jax.random.categorical(key, jnp.log(belief.weights))
            return jnp.take_along_axis(belief.points, chosen[..., None, None], -2)[..., 0, :]
        return belief.mean + matvec(roots, jax.random.normal(key, belief.mean.shape))

    def add(total: Array, keys: Array) -> tuple[Array, None]:
        drawn = emission.with_states(draw_states(keys[0])).sample(keys[1])
        error = emission.difference(drawn, mean)
        return total + outer(error, error), None

    keys = jax.random.split(jax.random.key(0), (CORRELATION_DRAWS, 2))
    return jax.lax.scan(add, 0 * outer(mean, mean), keys)[0]
