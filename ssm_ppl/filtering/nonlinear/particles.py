"""The particle filter, with adaptive systematic resampling and paths by backward sampling."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linalg import matmul
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.filtering.resampling import systematic_resample


class ParticleModel(NamedTuple):
    """Particles move by z[t] = drift(z[t-1], t) + roots[t] N(0, I), and gain `log_weight` there.

    Each function takes every particle at once, shaped (N, K).
    """

    first_particles: Array
    drift: Callable[[Array, Array], Array]
    roots: Array  # (K, K), or one per step
    log_weight: Callable[[Array, Array], Array]
    num_steps: int


class ParticleRun(NamedTuple):
    particles: Array  # (T, N, K)
    log_weights_before: Array  # (T, N), normalised, before the step's data
    log_weights: Array  # (T, N), normalised
    parents: Array  # (T, N): the particle of step t from which each of step t + 1 comes
    log_terms: Array  # their sum is the log of an unbiased estimate
    effective_sizes: Array


def particle_filter(key: Array, model: ParticleModel) -> ParticleRun:
    count = len(model.first_particles)
    uniform = jnp.full(count, -jnp.log(count), model.first_particles.dtype)

    def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], ParticleRun]:
        particles, before = carry
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, t))
        gained = model.log_weight(particles, t)
        unnormalized = before + jnp.where(jnp.isnan(gained), -jnp.inf, gained)
        log_term = logsumexp(unnormalized)
        alive = jnp.isfinite(log_term)
        log_weights = jnp.where(alive, unnormalized - log_term, uniform)
        size = jnp.where(alive, 1 / jnp.exp(2 * log_weights).sum(), 0)

        resample = size < count / 2
        offset = jax.random.uniform(resample_key, dtype=log_weights.dtype)
        parents = jnp.where(resample, systematic_resample(offset, log_weights), steps(count))
        following = jnp.minimum(t + 1, model.num_steps - 1)
        normals = jax.random.normal(move_key, particles.shape, particles.dtype)
        shocks = matmul(normals, at_step(model.roots, following).T)
        moved = model.drift(particles[parents], following) + shocks
        run = ParticleRun(particles, before, log_weights, parents, log_term, size)
        return (moved, jnp.where(resample, uniform, log_weights)), run

    return jax.lax.scan(step, (model.first_particles, uniform), steps(model.num_steps))[1]


def backward_sample(key: Array, model: ParticleModel, run: ParticleRun, count: int) -> Array:
    """Paths shaped (T, count, K). Where a move has no density, each follows its ancestor."""

    def step(chosen: Array, t: Array) -> tuple[Array, Array]:
        root = at_step(model.roots, t + 1)
        lower = jnp.linalg.cholesky(root @ root.T)
        center = run.particles[t + 1].mean(0)
        whiten = lambda x: solve_triangular(lower, (x - center).T, lower=True).T  # noqa: E731
        gaps = whiten(run.particles[t + 1, chosen])[:, None] - whiten(
            model.drift(run.particles[t], t + 1)
        )
        logits = run.log_weights[t] - (gaps**2).sum(-1) / 2
        drawn = jax.random.categorical(
            jax.random.fold_in(key, t), jnp.nan_to_num(logits, nan=-jnp.inf)
        )
        chosen = jnp.where(jnp.isfinite(logits).any(-1), drawn, run.parents[t, chosen])
        return chosen, run.particles[t, chosen]

    last_key = jax.random.fold_in(key, model.num_steps - 1)
    last = jax.random.categorical(last_key, run.log_weights[-1], shape=(count,))
    _, earlier = jax.lax.scan(step, last, steps(model.num_steps - 1), reverse=True)
    return jnp.concatenate([earlier, run.particles[-1, last][None]])
