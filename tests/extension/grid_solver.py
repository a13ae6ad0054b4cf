"""A solver from outside the package: one state on a grid, as a hidden Markov chain."""

from functools import cached_property

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from ssm_ppl.filtering.switching import hidden
from ssm_ppl.solvers.base import Solver
from ssm_ppl.solvers.beliefs import Cloud
from ssm_ppl.solvers.stacking import joint_step_density


class GridSolver(Solver):
    name = "grid"

    @classmethod
    def objection(cls, path):
        if path.batch_shape or path.dynamics.event_shape[1] > 1:
            return "it has several sequences or states"
        return super().objection(path)

    @cached_property
    def _grid(self):
        return jnp.linspace(-6, 6, 121)[:, None]

    @cached_property
    def _chain(self):
        dynamics, grid = self.path.dynamics, self._grid
        mean, cov = dynamics.start()
        start = norm.logpdf(grid[:, 0], mean[0], cov[0, 0] ** 0.5)
        following = jax.vmap(dynamics.step_function(), (0, None))(grid, 1)
        moves = norm.logpdf(grid[:, 0], following, dynamics.noise_matrix()[0, 0] ** 0.5)
        density = joint_step_density(self.path, ())
        cells = jax.vmap(lambda t: density(grid, t))(jnp.arange(self.path.num_steps))
        return hidden.Hidden(jax.nn.softmax(start), jax.nn.softmax(moves), cells)

    @cached_property
    def _run(self):
        return hidden.forward(self._chain)

    def _cloud(self, probs):
        return Cloud(jnp.broadcast_to(self._grid, (*probs.shape, 1)), probs)

    def _step_terms(self):
        return self._run.log_terms

    def predicted(self):
        return self._cloud(self._run.predicted)

    def filtered(self):
        return self._cloud(self._run.filtered)

    def smoothed(self):
        return self._cloud(hidden.posterior(self._chain, self._run).marginals())

    def sample(self, key):
        uniforms = hidden.positive_uniforms(key, (self.path.num_steps,))
        return self._grid[hidden.posterior(self._chain, self._run).draw(uniforms)]
