"""A belief that is a set of weighted points."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.solvers.beliefs.base import Belief, Point, Sampler, Summary, choose


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cloud(Belief):
    points: Array  # (..., T, N, K)
    weights: Array  # (..., T, N), summing to one
    regimes: Array | None = None  # (..., T, N)

    @classmethod
    def even(cls, points: Array, regimes: Array | None = None) -> "Cloud":
        return cls(points, jnp.full(points.shape[:-1], 1 / points.shape[-2]), regimes)

    def members(self) -> Point:
        """Along a new first axis."""
        axis = self.weights.ndim - 1
        return jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), Point(self.points, self.regimes))

    def states(self, cov: bool = False) -> Summary:
        mean, spread = self._centered()
        return Summary(mean, (spread**2).sum(-2), spread.mT @ spread if cov else None)

    def lag_covs(self) -> Array:
        """For points of equal weight, each of which follows one path."""
        spread = self._centered()[1]
        return spread.mT @ jnp.roll(spread, 1, -3).at[..., 0, :, :].set(0)

    def _centered(self) -> tuple[Array, Array]:
        weights = self.weights[..., None]
        mean = (weights * self.points).sum(-2)
        return mean, jnp.sqrt(weights) * (self.points - mean[..., None, :])

    def in_basis(self, matrix: Array, shift: Array) -> Belief:
        return replace(self, points=self.points @ matrix.T + shift)

    def sampler(self) -> Sampler:
        def draw(key: Array, sample_shape: Shape) -> Point:
            members = Point(self.points, self.regimes)
            if self.weights.ndim > 1:
                return jax.tree.map(choose(key, self.weights, sample_shape), members)
            # By `choice`, a saved fit's forecast keeps the random numbers that it had.
            chosen = jax.random.choice(key, len(self.weights), sample_shape, p=self.weights)
            return jax.tree.map(lambda x: x[chosen], members)

        return draw

    def _data_moments(self, emission: Emission) -> tuple[Array, Array]:
        def given(point: Point) -> tuple[Array, Array]:
            return point.condition(emission).moments_given(point.states)

        def add(sums: tuple[Array, Array], member: tuple) -> tuple[tuple[Array, Array], None]:
            (mean, variance), weights = given(member[0]), member[1][..., None]
            shift = emission.difference(mean, center)
            terms = (shift, shift**2 + variance)
            first, second = (jnp.where(weights > 0, weights * term, 0) for term in terms)
            return (sums[0] + first, sums[1] + second), None

        regimes = None if self.regimes is None else self.regimes[..., 0]
        center = given(Point(self.states().mean, regimes))[0]
        members = self.members(), jnp.moveaxis(self.weights, -1, 0)
        (first, second), _ = jax.lax.scan(add, (0 * center, 0 * center), members)
        return emission.wrap(center + first), second - first**2
