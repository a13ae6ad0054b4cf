"""The particle filter, guided by Laplace's approximation where that applies."""

from functools import cached_property
from math import inf

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import GLMEmission
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import unflatten
from ssm_ppl.filtering.linalg import psd_root
from ssm_ppl.filtering.nonlinear import particles
from ssm_ppl.solvers.base import Solver, without_gradient
from ssm_ppl.solvers.beliefs import Cloud
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.guided import Proposal, guided_proposal, run_particles
from ssm_ppl.solvers.laplace.cells import Laplace
from ssm_ppl.solvers.path import Path
from ssm_ppl.solvers.windows import step_densities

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
    complaint = Complaint(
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
        obstacle = Laplace.objection(self.path)
        if proposal == "laplace" and obstacle:
            raise ValueError(
                f"particle_filter: the Laplace proposal needs a linear model, but {obstacle}. Use "
                'proposal="bootstrap".'
            )
        has_counts = any(isinstance(site.emission, GLMEmission) for site in self.path.observed)
        self.guided = proposal == "laplace" or (proposal is None and has_counts and not obstacle)
        self._densities = step_densities(self.path)
        self.cancels_from = Laplace.cancels_from if self.guided else inf

    @classmethod
    def gradient_objection(cls, path: Path) -> str:
        return NO_GRADIENT

    @cached_property
    def guide(self) -> Laplace:
        return Laplace(self.path)

    def _bootstrap(self, index: Index, key: Array) -> particles.ParticleModel:
        dynamics = self.path.dynamics.sequence(index)
        return particles.ParticleModel(
            dynamics.draw_start(key, self.num_particles),
            jax.vmap(dynamics.step_function(), (0, None)),
            psd_root(dynamics.noise_matrix()),
            self._densities(index),
            self.path.num_steps,
        )

    def _proposal(self) -> Proposal:
        if not self.guided:
            return self._bootstrap
        moments, factors = self.guide.flat_moments, self.guide.factors
        return guided_proposal(self.path, moments, factors, self.num_particles)

    @cached_property
    def _run(self) -> particles.ParticleRun:
        return run_particles(self.path, self.key, self._proposal())

    @cached_property
    def _causal_run(self) -> particles.ParticleRun:
        """A run that has not looked ahead, as the guide has."""
        return run_particles(self.path, self.key, self._bootstrap) if self.guided else self._run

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
        return Cloud.even(run_particles(self.path, self.key, self._proposal(), count))

    def lag_covs(self) -> Array:
        return self.smoothed().lag_covs()

    def sample(self, key: Array) -> Array:
        return run_particles(self.path, key, self._proposal(), 1)[..., 0, :]
