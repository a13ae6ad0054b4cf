"""A belief that mixes Gaussians, each in one regime."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.linalg import matvec, outer, root_in_any_units
from ssm_ppl.solvers.beliefs.base import Belief, Point, Sampler, Summary, choose
from ssm_ppl.solvers.beliefs.gaussian import GaussianBelief


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Belief):
    mean: Array  # (..., T, N, K)
    cov: Array
    weights: Array  # (..., T, N), summing to one
    regimes: Array

    def states(self, cov: bool = False) -> Summary:
        return self._mixed(lambda own, _: own.states(cov))

    def data(self, emission: Emission, cov: bool = False) -> Summary:
        if not emission.has_moments:
            return super().data(emission, cov)
        return self._mixed(lambda own, regimes: own.data(emission.given_regimes(regimes), cov))

    def regime_probs(self, count: int) -> Array:
        return (self.weights[..., None] * jax.nn.one_hot(self.regimes, count)).sum(-2)

    def in_basis(self, matrix: Array, shift: Array) -> Belief:
        return replace(self, mean=self.mean @ matrix.T + shift, cov=matrix @ self.cov @ matrix.T)

    def sampler(self) -> Sampler:
        roots = root_in_any_units(self.cov)

        def draw(key: Array, sample_shape: Shape) -> Point:
            member_key, noise_key = jax.random.split(key)
            pick = choose(member_key, self.weights, sample_shape)
            normals = jax.random.normal(noise_key, (mean := pick(self.mean)).shape)
            return Point(mean + matvec(pick(roots), normals), pick(self.regimes))

        return draw

    def _mixed(self, summarize: Callable[[Belief, Array], Summary]) -> Summary:
        """`summarize(belief, regimes)` takes one component of each step."""
        own = jax.tree.map(lambda x: jnp.moveaxis(x, self.weights.ndim - 1, 0), self)
        parts = jax.lax.map(lambda x: summarize(GaussianBelief(x.mean, x.cov), x.regimes), own)

        def average(terms: Array) -> Array:
            weights = own.weights.reshape(
                own.weights.shape + (1,) * (terms.ndim - own.weights.ndim)
            )
            return jnp.where(weights > 0, weights * terms, 0).sum(0)

        gaps = parts.mean - (center := average(parts.mean))
        spread = None if parts.cov is None else average(parts.cov + outer(gaps, gaps))
        return Summary(center, average(parts.variance + gaps**2), spread)
