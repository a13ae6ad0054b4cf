"""Kim's approximation, for a linear path that follows regimes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions import LinearDynamics, RegimeEmission
from ssm_ppl.distributions.arguments import Index
from ssm_ppl.distributions.batching import over_batch
from ssm_ppl.distributions.emissions import LinearEmission
from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.laplace.filter import laplace_update
from ssm_ppl.filtering.linalg import outer
from ssm_ppl.filtering.linear.observations import Observations, reduce_observations
from ssm_ppl.filtering.switching import exact, kim
from ssm_ppl.filtering.switching.hidden import positive_uniforms
from ssm_ppl.solvers.base import FEW_DRAWS, Correctable, Engine, Given, without_gradient
from ssm_ppl.solvers.beliefs import Belief, Mixture
from ssm_ppl.solvers.diagnostics import Complaint
from ssm_ppl.solvers.expectation import Expectation, States
from ssm_ppl.solvers.kalman import Kalman
from ssm_ppl.solvers.laplace.cells import Laplace
from ssm_ppl.solvers.path import Path, Result
from ssm_ppl.solvers.stacking import joint_step_density
from ssm_ppl.solvers.switching import conditionals
from ssm_ppl.solvers.switching.base import RegimeSolver, drawn_with_regimes
from ssm_ppl.solvers.switching.paths import (
    each_sequence,
    given_regimes,
    in_regime,
    is_singular,
    of_sequence,
    regime_log_likelihoods,
    side_by_side,
)

# Smoothed states are a mixture over this many sequences of regimes.
NUM_SEQUENCES = 32
# Exact sweeps that follow a draw of the regimes from Kim's posterior.
NUM_SWEEPS = 2


def _beyond_gaussian_form(path: Path) -> str | None:
    """Why the path is not linear-Gaussian given its regimes."""
    if path.regimes.chain.is_recurrent:
        return "the regimes depend on the state"
    objection = Kalman.objection(in_regime(path, 0))
    return objection and f"{objection}, which is not Gaussian"


class Kim(RegimeSolver):
    dynamics_types = (LinearDynamics,)
    emission_types = (LinearEmission, RegimeEmission)
    correctable = Correctable("Kim's filter", "gibbs", num_particles=50)
    filters_to_start = True
    complaint = Complaint(
        "the data has no finite density at {where}",
        "Look for a channel with no variance in some regime, a transition that overflows, or NaN "
        "in a site.",
    )

    def __init__(self, path: Path, key: Array | None = None) -> None:
        super().__init__(path, key)
        self.path.dynamics.refuse_diffuse("form under regimes")
        self.chain, self.is_gaussian = path.regimes.chain, not _beyond_gaussian_form(self.path)
        self._has_gaussian_data = Kalman.objection(in_regime(self.path, 0)) is None

    @classmethod
    def refusal(cls, path: Path) -> str | None:
        if not path.regimes:
            return None
        return f"Regimes need linear dynamics and emissions, but {cls.objection(path)}."

    @classmethod
    def gradient_objection(cls, path: Path) -> str | None:
        cause = _beyond_gaussian_form(path)
        return cause and (
            f"The switching filter has no gradient for NUTS, SVI or MAP, since {cause}. Use "
            'method="em".'
        )

    @cached_property
    def _steps(self) -> kim.Step:
        """Each array leads with the batch, the regime and time."""
        side, length = side_by_side(self.path), self.path.num_steps
        others = regime_log_likelihoods(self.path).mT

        def gaussian(chain: Chain, data: Observations) -> tuple:
            factors, remainder = reduce_observations(data)
            return kim.moves_of(chain, length), kim.data_factor_of(factors), remainder

        if self._has_gaussian_data:
            moves, data, remainder = Kalman(side).over_sequences(gaussian)
        else:
            moves = side.map_sequences(lambda own, _: kim.moves_of(own.chain(), length))
            # Counts are looked up by regime and step, when the filter comes to them.
            data, remainder = tuple(jnp.indices(others.shape)[-2:]), 0
        log_probs = over_batch(
            lambda i: self.chain.sequence(i).log_transitions(), self.path.batch_shape
        )
        return kim.Step(moves, data, remainder + others, jnp.moveaxis(log_probs, -1, -3))

    def _over_sequences(self, function: Callable[..., Result]) -> Result:
        steps = self._steps

        def one(index: Index) -> Result:
            return function(jax.tree.map(lambda x: x[index].swapaxes(0, 1), steps), index)

        return each_sequence(self.path, one)

    def _filter(self, steps: kim.Step, index: Index) -> kim.Run:
        chain, memory = self.chain.sequence(index), self.path.regimes.memory
        weights = chain.array("state_weights") if chain.is_recurrent else None
        if self._has_gaussian_data:
            return _gaussian_filter(steps, memory, weights)
        side = side_by_side(self.path)

        def observe(belief: Any, place: tuple[Array, Array]) -> Any:
            density = joint_step_density(side, (*index, place[0]))
            return laplace_update(belief, lambda z: density(z[None], place[1])[0])

        return kim.kim_filter(steps, observe, memory, weights)

    @cached_property
    def _run(self) -> kim.Run:
        return self._over_sequences(self._filter)

    def _log_likelihood(self) -> Array:
        total, objection = self._run.log_terms.sum(-1), self.gradient_objection(self.path)
        return without_gradient(total, objection) if objection else total

    def _step_terms(self) -> Array:
        return self._run.log_terms

    def log_weight(self, key: Array, num_particles: int) -> Array:
        uniforms = jax.random.uniform(key, (*self.path.batch_shape, self.path.num_steps))
        estimate = partial(exact.particle_log_likelihood, count=num_particles)
        total = self._over_sequences(lambda steps, index: estimate(steps, uniforms[index]))
        return total + self.log_det.sum(-1) - self.log_likelihood()

    def _mixture(self, beliefs: Any, probs: Array) -> Mixture:
        regimes = jnp.arange(probs.shape[-1]) % self.chain.num_regimes
        return Mixture(beliefs.mean, beliefs.cov, probs, jnp.broadcast_to(regimes, probs.shape))

    def predicted(self) -> Mixture:
        leading, run = (*self.path.batch_shape, self.path.num_steps), self._run
        flat = jax.tree.map(
            lambda x: x.reshape(*leading, -1, *x.shape[len(leading) + 2 :]),
            (run.predicted, run.predicted_probs),
        )
        return self._mixture(*flat)

    def filtered(self) -> Mixture:
        return self._mixture(self._run.filtered, self._run.filtered_probs)

    def pairs(self) -> Array:
        backward, count = self._run.backward, self.chain.num_regimes
        joint = each_sequence(self.path, lambda index: of_sequence(backward, index).pairs())
        rest = joint.shape[-1] // count
        return joint.reshape(*joint.shape[:-2], rest, count, rest, count).sum((-4, -2))

    def redraw(self, regimes: Array, uniforms: Array) -> tuple[Array, Array]:
        """One exact Gibbs sweep, and each step's probabilities in it."""
        return self._over_sequences(lambda steps, i: _redraw(steps, regimes[i], uniforms[i]))

    def _draw(self, uniforms: Array) -> tuple[Array, Array | None]:
        backward = self._run.backward
        drawn = each_sequence(self.path, lambda i: of_sequence(backward, i).draw(uniforms[0][i]))
        drawn = drawn % self.chain.num_regimes
        if not self.is_gaussian:
            return drawn, None
        drawn, probs = jax.lax.scan(self.redraw, drawn, uniforms[1:])
        return drawn, probs[-1]

    def _uniforms(self, key: Array | None, *leading: int) -> Array:
        _ = self._run  # found here, and not within a loop over the draws
        shape = (*leading, 1 + NUM_SWEEPS, *self.path.batch_shape, self.path.num_steps)
        return positive_uniforms(jax.random.key(0) if key is None else key, shape)

    def sample_regimes(self, key: Array) -> Array:
        return self._draw(self._uniforms(key))[0]

    def regime_probs(self, key: Array | None = None) -> Array:
        if key is None or not self.is_gaussian:
            return super().regime_probs()
        return jax.lax.map(self._draw, self._uniforms(key, NUM_SEQUENCES))[1].mean(0)  # type: ignore[union-attr]

    def given(self, regimes: Array) -> Kalman | Laplace:
        return (Kalman if self._has_gaussian_data else Laplace)(given_regimes(self.path, regimes))

    def sample_sites(self, key: Array) -> dict[str, Array]:
        regime_key, state_key = jax.random.split(key)
        regimes, name = self.sample_regimes(regime_key), self.path.regimes.name
        return {self.path.name: self.given(regimes).sample(state_key)} | (
            {name: regimes} if name else {}
        )

    def sample(self, key: Array) -> Array:
        return self.sample_sites(key)[self.path.name]

    @cached_property
    def _smoothings(self) -> tuple[Array, ...]:
        """The regimes, means, covariances and lag covariances, with the sequences after time."""

        def one(uniforms: Array) -> tuple[Array, ...]:
            return (regimes := self._draw(uniforms)[0]), *self.given(regimes).moments()[:3]

        found = jax.lax.map(one, self._uniforms(self.key, NUM_SEQUENCES))
        return tuple(jnp.moveaxis(x, 0, len(self.path.batch_shape) + 1) for x in found)

    def smoothed(self) -> Mixture:
        regimes, means, covs, _ = self._smoothings
        return Mixture(means, covs, jnp.full(regimes.shape, 1 / NUM_SEQUENCES), regimes)

    def rough_marginals(self) -> Belief:
        return self.filtered()

    def lag_covs(self) -> Array:
        _, means, _, lag_covs = self._smoothings
        gaps = means - means.mean(-2, keepdims=True)
        between = outer(gaps, jnp.roll(gaps, 1, -3)).at[..., 0, :, :, :].set(0)
        return (lag_covs + between).mean(-3)

    @classmethod
    def engine_objection(cls, path: Path, engine: Engine) -> str | None:
        cause = _beyond_gaussian_form(path)
        if engine != "em" and cause:
            return f'take the regimes of "{path.name}", since {cause}. Use method="em".'
        if engine == "vbem":
            return f'take regimes, as in "{path.name}". Use method="em", "gibbs" or "nuts".'
        if engine == "em" and is_singular(path):
            return (
                f'weigh the regimes of "{path.name}" against each other, since a covariance is '
                'singular. Use method="map", "nuts" or "gibbs".'
            )
        return None

    @classmethod
    def first_warm_start(cls, path: Path) -> conditionals.WarmStart:
        solver = cls(path)
        return conditionals.WarmStart(solver.pairs(), solver.filtered().states().mean)

    @classmethod
    def expect(cls, path: Path, warm_start: conditionals.WarmStart) -> Expectation:
        return conditionals.variational_step(path, warm_start)

    @classmethod
    def moved_warm_start(cls, warm_start: Any, states: States) -> conditionals.WarmStart:
        return warm_start._replace(means=states.means)

    @classmethod
    def draw(cls, path: Path, key: Array, regimes: Array, is_singular: bool) -> Expectation:
        """The regimes with the states integrated out, the states, and all regimes given those.

        The first step moves the regimes however small the noise is; the last moves long stretches.
        """
        regime_key, state_key = jax.random.split(key)
        uniforms, solver = positive_uniforms(regime_key, (2, *regimes.shape)), cls(path)
        regimes = solver.redraw(regimes, uniforms[0])[0]
        states = solver.given(regimes).sample(state_key)
        if not is_singular:
            regimes = conditionals.draw_regimes(solver.path, states, uniforms[1])
        return drawn_with_regimes(path, states, regimes)

    @classmethod
    def most_draws(cls, path: Path, given: Given = "smoothed") -> float:
        return FEW_DRAWS


_redraw = jax.jit(exact.redraw_regimes)


@partial(jax.jit, static_argnums=1)
def _gaussian_filter(steps: kim.Step, memory: int, state_weights: Array | None) -> kim.Run:
    return kim.kim_filter(steps, kim.observe_gaussian, memory, state_weights)
