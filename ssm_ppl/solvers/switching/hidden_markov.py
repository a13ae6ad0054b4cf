"""Exact inference for regimes that have no continuous path."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.switching import hidden
from ssm_ppl.filtering.switching.hidden import positive_uniforms
from ssm_ppl.solvers.base import Engine, site_is
from ssm_ppl.solvers.beliefs import Mixture
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.path import Path, Result
from ssm_ppl.solvers.switching.base import RegimeSolver, drawn_with_regimes
from ssm_ppl.solvers.switching.paths import each_sequence, regime_log_likelihoods


class HiddenMarkov(RegimeSolver):
    complaint = Complaint(
        "the data is impossible in every regime that can be reached, at {where}",
        "Look for a cell outside the support, a scale of zero, or NaN in a site.",
    )
    exact = True

    @classmethod
    def objection(cls, path: Path) -> str | None:
        return site_is(path.name, path.dynamics) if path.has_states else None

    def _over_sequences(self, function: Callable[..., Result], *extras: Array) -> Result:
        own = regime_log_likelihoods(self.path)

        def one(index: Any) -> Result:
            chain = self.path.regimes.chain.sequence(index)
            model = hidden.Hidden(chain.start(), chain.array("transition_probs"), own[index])
            return function(model, *(x[index] for x in extras))

        return each_sequence(self.path, one)

    @cached_property
    def _run(self) -> hidden.Forward:
        return self._over_sequences(_forward)

    def _log_likelihood(self) -> Array:
        return self._over_sequences(_log_likelihood)

    def _step_terms(self) -> Array:
        return self._run.log_terms

    def _leave_one_out(self) -> Array:
        return self._over_sequences(hidden.leave_one_out)

    def standardized_innovations(self) -> Array:
        return jnp.zeros((*self.path.batch_shape, self.path.num_steps))

    def _mixture(self, probs: Array) -> Mixture:
        regimes = jnp.broadcast_to(jnp.arange(probs.shape[-1]), probs.shape)
        nothing = jnp.zeros((*probs.shape, 1))
        return Mixture(nothing, nothing[..., None], probs, regimes)

    def predicted(self) -> Mixture:
        return self._mixture(self._run.predicted)

    def filtered(self) -> Mixture:
        return self._mixture(self._run.filtered)

    def smoothed(self) -> Mixture:
        return self._mixture(self.regime_probs())

    def pairs(self) -> Array:
        return self._over_sequences(lambda model: _posterior(model).pairs())

    def sample_regimes(self, key: Array) -> Array:
        uniforms = positive_uniforms(key, (*self.path.batch_shape, self.path.num_steps))
        return self._over_sequences(lambda model, own: _posterior(model).draw(own), uniforms)

    def sample_sites(self, key: Array) -> dict[str, Array]:
        return {self.path.name: self.sample_regimes(key)}

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        if engine != "vbem":
            return None
        return f'take regimes, as in "{path.name}". Use method="em", "gibbs" or "nuts".'

    @classmethod
    def expect(cls, path: Path, warm_start: None) -> Expectation:
        solver = cls(path)
        return Expectation(
            States(jnp.zeros(()), pairs=solver.pairs()), solver.log_likelihood().sum()
        )

    @classmethod
    def draw(cls, path: Path, key: Array, regimes: Array, is_singular: bool) -> Expectation:
        return drawn_with_regimes(path, jnp.zeros(()), cls(path).sample_regimes(key))


_forward, _log_likelihood = jax.jit(hidden.forward), jax.jit(hidden.log_likelihood)


@jax.jit
def _posterior(model: hidden.Hidden) -> hidden.Backward:
    return hidden.posterior(model, hidden.forward(model))
