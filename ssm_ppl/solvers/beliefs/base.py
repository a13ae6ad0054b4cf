"""The interface of a belief."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.distributions.moments import drawn_moments
from ssm_ppl.filtering.linalg import diagonal, matvec, outer
from ssm_ppl.filtering.switching import hidden

# Draws behind the correlations between channels, where they have no closed form.
CORRELATION_DRAWS = 1000


class Summary(NamedTuple):
    mean: Any
    variance: Any
    cov: Any  # None unless asked for
    lag_cov: Any = None  # with the step before


class Point(NamedTuple):
    """A value of the state at each step, with the regime if there is one."""

    states: Array
    regimes: Array | None = None

    def condition(self, emission: Emission) -> Emission:
        given = emission if self.regimes is None else emission.given_regimes(self.regimes)
        return given.with_states(self.states)


Sampler = Callable[[Array, Shape], Point]


class Belief:
    """The law of the state at each step by itself.

    A subclass is a pytree whose arrays all lead with the batch and then time, so that indexing
    them gives the belief about one sequence or one step.
    """

    def states(self, cov: bool = False) -> Summary:
        raise NotImplementedError

    def in_basis(self, matrix: Array, shift: Array) -> "Belief":
        """The belief about `matrix @ z + shift`."""
        raise NotImplementedError

    def sampler(self) -> Sampler:
        """`draw(key, sample_shape)`, in which the steps are independent."""
        raise NotImplementedError

    def advance(self, dynamics: Any, times: Array) -> "Belief | None":
        """From one step of one sequence to the next `times`, if that has a closed form."""
        return None

    def signal(self, loadings: Array) -> tuple[Array, Array]:
        """The mean and variance of each entry of C[t] z[t]."""
        mean, _, cov, _ = self.states(cov=True)
        return matvec(loadings, mean), ((loadings @ cov) * loadings).sum(-1)

    def data(self, emission: Emission, cov: bool = False) -> Summary:
        """The moments of a fresh observation at each step."""
        if emission.has_moments:
            mean, variance = self._data_moments(emission)
        else:
            draw = self._data_sampler(emission)
            mean, variance = drawn_moments(lambda key: draw(jax.random.split(key)))
        if not cov:
            return Summary(mean, variance, None)
        if (closed := emission.covariance(self.states(cov=True).cov)) is not None:
            return Summary(mean, variance, closed)
        scatter = self._drawn_scatter(emission, mean)
        scale = jnp.sqrt(variance / jnp.where(diagonal(scatter) > 0, diagonal(scatter), 1))
        return Summary(mean, variance, scatter * outer(scale, scale))

    def _data_moments(self, emission: Emission) -> tuple[Array, Array]:
        """For an emission whose moments given the state have closed forms."""
        raise NotImplementedError

    def _data_sampler(self, emission: Emission) -> Callable[[Array], Array]:
        draw = self.sampler()
        return lambda keys: draw(keys[0], ()).condition(emission).sample(keys[1])

    def _drawn_scatter(self, emission: Emission, mean: Array) -> Array:
        draw = self._data_sampler(emission)

        def add(total: Array, keys: Array) -> tuple[Array, None]:
            error = emission.difference(draw(keys), mean)
            return total + outer(error, error), None

        keys = jax.random.split(jax.random.key(0), (CORRELATION_DRAWS, 2))
        return jax.lax.scan(add, 0 * outer(mean, mean), keys)[0]


def choose(key: Array, weights: Array, sample_shape: Shape) -> Callable[[Array], Array]:
    """Draw a member at each step. The result picks it from any array that leads as `weights`."""
    leading = weights.shape[:-1]
    # `jax.random.categorical` would draw a random number for every member.
    chosen = hidden.choose(weights, hidden.positive_uniforms(key, sample_shape + leading))
    return lambda array: array[*jnp.indices(leading, sparse=True), chosen]
