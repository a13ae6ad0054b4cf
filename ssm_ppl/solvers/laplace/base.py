"""What the two forms of Laplace's method share: the particles that correct them."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.emissions import StepDensity
from ssm_ppl.filtering.laplace.correction import CorrectedRun, Guide, run_corrected
from ssm_ppl.filtering.recursion import in_turn, steps
from ssm_ppl.solvers.base import FEW_DRAWS, Correctable, Given, Solver
from ssm_ppl.solvers.beliefs import Belief, Cloud
from ssm_ppl.solvers.diagnostics import SolverDiagnostics
from ssm_ppl.solvers.path import Path

# Corrected moments come from runs of so many particles: `MOST_RUNS`, or as many as the budget
# for their work affords. It counts work and not seconds, so that a seed gives the same anywhere.
NUM_PARTICLES, MOST_RUNS, BUDGET = 64, 500, 2e9
# Where a smaller share of the particles is effective on average, they have collapsed.
LEAST_SHARE = 0.1


class LaplaceSolver(Solver):
    name = "laplace"
    correctable = Correctable("the Laplace approximation", "pmmh", num_particles=20, adapts=True)
    passes = 8
    matches_moments: ClassVar[bool] = False  # in its filter

    def __init__(self, path: Path, key: Array | None = None) -> None:
        super().__init__(path, jax.random.key(0) if key is None else key)

    def _guide(self) -> Guide:
        """Along one axis of independent sequences."""
        raise NotImplementedError

    def _step_densities(self) -> Callable[[Array], StepDensity]:
        """By the number of a sequence of the guide."""
        raise NotImplementedError

    def _own_states(self, paths: Array) -> Array:
        """From (sequence, step, particle, state) of the guide, to this path's batch and states."""
        raise NotImplementedError

    def _by_sequence(self, terms: Array) -> Array:
        """Sum what each sequence of the guide adds to each of the path's."""
        return terms.reshape(-1, *self.path.batch_shape).sum(0)

    def _run_particles(self, key: Array, count: int) -> CorrectedRun:
        guide, density = self._guide(), self._step_densities()
        size = len(guide.heights)

        def one(key: Array, guide: Guide, number: Array) -> CorrectedRun:
            return run_corrected(key, guide, density(number), count)

        inputs = jax.random.split(key, size), guide, steps(size)
        return in_turn(one, *inputs) if size == 1 else jax.vmap(one)(*inputs)

    def log_weight(self, key: Array, num_particles: int) -> Array:
        return self._by_sequence(self._run_particles(key, num_particles).log_weight)


class Corrected(LaplaceSolver):
    """Put before a form of Laplace's method, it gives the exact states in place of that one's."""

    matches_moments = True

    @cached_property
    def _particles(self) -> CorrectedRun:
        return self._run_particles(self.key, NUM_PARTICLES)

    def smoothed(self) -> Cloud:
        return Cloud.even(self._own_states(self._particles.paths))

    def rough_marginals(self) -> Belief:
        return super().smoothed()

    def lag_covs(self) -> Array:
        return self.smoothed().lag_covs()

    def _draw_paths(self, key: Array, count: int) -> Array:
        """As the guide has them, by (sequence, step, draw, state)."""
        paths = self._particles.paths
        order = jnp.argsort(jax.random.uniform(key, (len(paths), 1, NUM_PARTICLES, 1)), 2)
        return jnp.take_along_axis(paths, order[:, :, np.arange(count) % NUM_PARTICLES], 2)

    def sample(self, key: Array) -> Array:
        return self._own_states(self._draw_paths(key, 1))[..., 0, :]

    def diagnose(self, result: Array | None = None) -> SolverDiagnostics:
        found = super().diagnose(result)
        if "_particles" not in vars(self):  # the result did not need them
            return found
        return found._replace(collapsed=self._particles.effective_share.min() < LEAST_SHARE)

    @classmethod
    def forecasts_in_closed_form(cls, path: Path) -> bool:
        return False

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        afforded = BUDGET / (NUM_PARTICLES * cls.sweep_work(path))
        return int(
            np.clip(afforded, FEW_DRAWS, MOST_RUNS if given == "smoothed" else 2 * FEW_DRAWS)
        )

    @classmethod
    def least_draws(cls, path: Path, given: Given = "smoothed") -> int:
        return (
            int(cls.most_draws(path)) if given == "smoothed" else super().least_draws(path, given)
        )
