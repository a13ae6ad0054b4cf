"""Particles that follow Laplace's posterior, weighted by the true density over its stand-in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch_with_keys, unflatten
from ssm_ppl.filtering.chain import Factors
from ssm_ppl.filtering.linalg import matmul
from ssm_ppl.filtering.linear.expansion import log_factors, posterior_chain
from ssm_ppl.filtering.linear.smoother import Smoothed
from ssm_ppl.filtering.nonlinear import particles
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.stacking import joint_step_density

Proposal = Callable[[Index, Array], particles.ParticleModel]


def guided_proposal(
    path: Path, flat_moments: Smoothed, flat_factors: Factors, num_particles: int
) -> Proposal:
    guide = unflatten((flat_moments, flat_factors), path.batch_shape)

    def model(index: Index, key: Array) -> particles.ParticleModel:
        moments, factors = jax.tree.map(lambda leaf: leaf[index], guide)
        means, (gains, roots) = moments.means, posterior_chain(moments)
        density = joint_step_density(path, index)
        noise = jnp.broadcast_to(factors.noise_cov, (len(means), *factors.noise_cov.shape[-2:]))

        def log_weight(states: Array, t: Array) -> Array:
            factor = Factors(factors.loadings[t], noise[t], factors.values[t])
            return density(states, t) - log_factors(factor, states)

        def drift(states: Array, t: Array) -> Array:
            return means[t] + matmul(states - means[t - 1], gains[t].T)

        normals = jax.random.normal(key, (num_particles, means.shape[1]), means.dtype)
        first = means[0] + normals @ roots[0].T
        return particles.ParticleModel(first, drift, roots, log_weight, len(means))

    return model


def run_particles(path: Path, key: Any, propose: Proposal, num_paths: int = 0) -> Any:
    """The run of each sequence, or paths drawn from it."""

    def one(index: Index, key: Array) -> Any:
        keys = jax.random.split(key, 3)
        model = propose(index, keys[0])
        run = particles.particle_filter(keys[1], model)
        return particles.backward_sample(keys[2], model, run, num_paths) if num_paths else run

    return over_batch_with_keys(one, path.batch_shape, key)
