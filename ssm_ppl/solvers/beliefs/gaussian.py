"""Gaussian beliefs, proper or diffuse."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.chain import Gaussian, at_step
from ssm_ppl.filtering.linalg import diagonal, outer, root_in_any_units, sandwich
from ssm_ppl.filtering.linear.diffuse_filter import Unbounded
from ssm_ppl.solvers.beliefs.base import Belief, Point, Sampler, Summary


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianBelief(Belief):
    mean: Array  # (..., T, K)
    cov: Array  # (..., T, K, K)

    def states(self, cov: bool = False) -> Summary:
        return Summary(self.mean, jnp.maximum(diagonal(self.cov), 0), self.cov if cov else None)

    def in_basis(self, matrix: Array, shift: Array) -> Belief:
        return GaussianBelief(self.mean @ matrix.T + shift, matrix @ self.cov @ matrix.T)

    def sampler(self) -> Sampler:
        roots = root_in_any_units(self.cov)

        def draw(key: Array, sample_shape: Shape) -> Point:
            normals = jax.random.normal(key, sample_shape + self.mean.shape)
            return Point(self.mean + jnp.einsum("...ij,...j->...i", roots, normals))

        return draw

    def advance(self, dynamics: Any, times: Array) -> Belief | None:
        if not dynamics.is_linear:
            return None
        f, A, Q = dynamics.step_function(), dynamics.array("transition"), dynamics.noise_matrix()

        def step(last: GaussianBelief, t: Array) -> tuple[GaussianBelief, GaussianBelief]:
            cov = sandwich(at_step(A, t), last.cov) + at_step(Q, t)
            return (GaussianBelief(f(last.mean, t), cov),) * 2

        return jax.lax.scan(step, self, times)[1]

    def _data_moments(self, emission: Emission) -> tuple[Array, Array]:
        return emission.moments(Gaussian(self.mean, self.cov))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DiffuseBelief(Belief):
    """Whatever a diffuse start still leaves open has an infinite variance, and so has each pair."""

    unbounded: Unbounded

    @property
    def _bounded(self) -> GaussianBelief:
        return GaussianBelief(self.unbounded.mean, self.unbounded.cov)

    def states(self, cov: bool = False) -> Summary:
        return _widened(self._bounded.states(cov), self.unbounded.open.any(-1))

    def in_basis(self, matrix: Array, shift: Array) -> Belief:
        moved = self._bounded.in_basis(matrix, shift).states(cov=True)
        return DiffuseBelief(Unbounded(moved.mean, moved.cov, matrix @ self.unbounded.open))

    def signal(self, loadings: Array) -> tuple[Array, Array]:
        mean, variance = self._bounded.signal(loadings)
        return mean, jnp.where(self.unbounded.is_open(loadings), jnp.inf, variance)

    def data(self, emission: Emission, cov: bool = False) -> Summary:
        is_open = self.unbounded.is_open(emission.inner.timed("loadings"))
        return _widened(self._bounded.data(emission, cov), is_open)


def _widened(summary: Summary, is_open: Array) -> Summary:
    cov = summary.cov
    cov = None if cov is None else jnp.where(outer(is_open, is_open), jnp.inf, cov)
    return Summary(summary.mean, jnp.where(is_open, jnp.inf, summary.variance), cov)
