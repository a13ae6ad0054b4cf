"""The particle filter, guided by Laplace's approximation where that applies."""

from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GLMEmission
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch_with_keys, unflatten
from ssm_ppl.distributions.dynamics import Dynamics
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.chain import Factors
from ssm_ppl.filtering.linalg import matmul, psd_root
from ssm_ppl.filtering.linear.expansion import log_factors, posterior_chain
from ssm_ppl.filtering.nonlinear import particles
from ssm_ppl.solvers.base import Solver, without_gradient
from ssm_ppl.solvers.beliefs import Cloud
from ssm_ppl.solvers.laplace import Laplace, joint_step_density
from ssm_ppl.solvers.path import Path

# Backward sampling costs this many passes over the particles, at most.
MAX_SMOOTHED_PATHS = 500
# A step whose weight rests on fewer particles than this has collapsed.
LEAST_EFFECTIVE_SIZE = 1.05

NO_GRADIENT = (
    "A particle estimate of the likelihood is noisy and not differentiable, so NUTS, SVI and MAP "
    'cannot use it. Use method="pmmh" (ssm.infer.ParticleMCMC), or a deterministic handler.'
)


class ParticleFilter(Solver):
    name = "particle_filter"
    dynamics_types = (Dynamics,)
    emission_types = (Emission,)
    complaint = (
        "the particles collapsed at {where}",
        "Use more particles, or look there for an outlier, too little noise, or an angle that "
        "needs NonlinearEmission(angles=).",
    )
    monte_carlo = True

    def __init__(
        self,
        path: Path,
        key: Array | None = None,
        num_particles: int = 200,
        proposal: str | None = None,
    ) -> None:
        super().__init__(path, key)
        self.num_particles = num_particles
        obstacle = Laplace.unsupported_site(self.path)
        if proposal == "laplace" and obstacle:
            raise ValueError(
                f'particle_filter: the Laplace proposal needs a linear model, but "{obstacle[0]}" '
                f'is a {type(obstacle[1]).__name__}. Use proposal="bootstrap".'
            )
        has_counts = any(isinstance(site.emission, GLMEmission) for site in self.path.observed)
        self.guided = proposal == "laplace" or (proposal is None and has_counts and not obstacle)
        self.cancels_from = Laplace.cancels_from if self.guided else inf

    @cached_property
    def guide(self) -> Laplace:
        return Laplace(self.path)

    def _bootstrap(self, index: Index, key: Array) -> particles.ParticleModel:
        dynamics = self.path.dynamics.sequence(index)
        return particles.ParticleModel(
            dynamics.draw_start(key, self.num_particles),
            jax.vmap(dynamics.step_function(), (0, None)),
            psd_root(dynamics.noise_matrix()),
            joint_step_density(self.path, index),
            self.path.num_steps,
        )

    def _proposal(self) -> Callable[[Index, Array], particles.ParticleModel]:
        """Particles follow the Laplace posterior, weighted by true density over stand-in."""
        if not self.guided:
            return self._bootstrap
        guide = unflatten((self.guide.flat_moments, self.guide.factors), self.path.batch_shape)

        def model(index: Index, key: Array) -> particles.ParticleModel:
            moments, factors = jax.tree.map(lambda leaf: leaf[index], guide)
            means, (gains, roots) = moments.means, posterior_chain(moments)
            density = joint_step_density(self.path, index)
            noise = jnp.broadcast_to(factors.noise_cov, (len(means), *factors.noise_cov.shape[-2:]))

            def log_weight(states: Array, t: Array) -> Array:
                factor = Factors(factors.loadings[t], noise[t], factors.values[t])
                return density(states, t) - log_factors(factor, states)

            def drift(states: Array, t: Array) -> Array:
                return means[t] + matmul(states - means[t - 1], gains[t].T)

            normals = jax.random.normal(key, (self.num_particles, means.shape[1]), means.dtype)
            first = means[0] + normals @ roots[0].T
            return particles.ParticleModel(first, drift, roots, log_weight, len(means))

        return model

    def _filter(self, key: Any, propose: Callable, num_paths: int = 0) -> Any:
        """The run of each sequence, or paths drawn from it."""

        def one(index: Index, key: Array) -> Any:
            keys = jax.random.split(key, 3)
            model = propose(index, keys[0])
            run = particles.particle_filter(keys[1], model)
            return particles.backward_sample(keys[2], model, run, num_paths) if num_paths else run

        return over_batch_with_keys(one, self.path.batch_shape, key)

    @cached_property
    def _run(self) -> particles.ParticleRun:
        return self._filter(self.key, self._proposal())

    @cached_property
    def _causal_run(self) -> particles.ParticleRun:
        """A run that has not looked ahead, as the guide has."""
        return self._filter(self.key, self._bootstrap) if self.guided else self._run

    def _log_likelihood(self) -> Array:
        total = self._run.log_terms.sum(-1)
        if self.guided:
            total += unflatten(self.guide.flat_moments.log_normalizer, self.path.batch_shape)
        return without_gradient(total, NO_GRADIENT)

    def _step_terms(self) -> Array:
        return self._causal_run.log_terms

    def failures(self) -> Array:
        return self._run.effective_sizes < min(LEAST_EFFECTIVE_SIZE, self.num_particles / 10)

    def standardized_innovations(self) -> Array:
        return (
            self.guide.standardized_innovations()
            if self.guided
            else super().standardized_innovations()
        )

    def step_statistics(self) -> dict[str, Array]:
        return {"effective_size": self._run.effective_sizes}

    def predicted(self) -> Cloud:
        return Cloud(self._causal_run.particles, jnp.exp(self._causal_run.log_weights_before))

    def filtered(self) -> Cloud:
        return Cloud(self._causal_run.particles, jnp.exp(self._causal_run.log_weights))

    def smoothed(self) -> Cloud:
        count = min(self.num_particles, MAX_SMOOTHED_PATHS)
        paths = self._filter(self.key, self._proposal(), count)
        return Cloud(paths, jnp.full(paths.shape[:-1], 1 / count))

    def sample(self, key: Array) -> Array:
        return self._filter(key, self._proposal(), 1)[..., 0, :]
