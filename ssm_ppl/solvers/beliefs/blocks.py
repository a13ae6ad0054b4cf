"""A belief about a state that is one independent block for each channel."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.arguments import Shape
from ssm_ppl.distributions.emissions import Emission
from ssm_ppl.filtering.chain import at_step
from ssm_ppl.filtering.linear.diffuse_filter import Unbounded
from ssm_ppl.solvers.beliefs.base import Belief, Point, Sampler, Summary
from ssm_ppl.solvers.beliefs.gaussian import DiffuseBelief, GaussianBelief
from ssm_ppl.solvers.fast_paths import diagonal_blocks


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks(Belief):
    """It makes no matrix over all states, unless covariances between them are asked for."""

    parts: Any  # a Gaussian or diffuse belief, with an axis of blocks after that of time

    @property
    def _count(self) -> int:
        return jax.tree.leaves(self.parts)[0].shape[-2]

    def _whole(self) -> Belief:
        mean, *matrices = jax.tree.leaves(self.parts)
        arrays = _joined(mean), *map(_block_diagonal, matrices)
        is_diffuse = isinstance(self.parts, DiffuseBelief)
        return DiffuseBelief(Unbounded(*arrays)) if is_diffuse else GaussianBelief(*arrays)

    def _blocks_of(self, matrices: Array) -> Array:
        return jnp.moveaxis(diagonal_blocks(matrices, self._count), 0, -3)

    def states(self, cov: bool = False) -> Summary:
        return self._whole().states(cov) if cov else jax.tree.map(_joined, self.parts.states())

    def in_basis(self, matrix: Array, shift: Array) -> Belief:
        return self._whole().in_basis(matrix, shift)

    def signal(self, loadings: Array) -> tuple[Array, Array]:
        """For loadings by which each channel sees only its own block."""
        mean, variance = self.parts.signal(self._blocks_of(loadings))
        return _joined(mean), _joined(variance)

    def data(self, emission: Any, cov: bool = False) -> Summary:
        if cov or not emission.is_linear:
            return self._whole().data(emission, cov)
        mean, variance = self.signal(emission.timed("loadings"))
        is_open = jnp.isposinf(variance)
        found = emission.cell_moments(mean + emission.offsets(), jnp.where(is_open, 0, variance))
        if found is None:
            return super().data(emission)
        return Summary(found[0], jnp.where(is_open, jnp.inf, found[1]), None)

    def _data_moments(self, emission: Emission) -> tuple[Array, Array]:
        return self._whole().data(emission)[:2]

    def sampler(self) -> Sampler:
        draw_parts = self.parts.sampler()

        def draw(key: Array, sample_shape: Shape) -> Point:
            return Point(_joined(draw_parts(key, sample_shape).states))

        return draw

    def advance(self, dynamics: Any, times: Array) -> Belief:
        f = dynamics.step_function()
        A, Q = map(self._blocks_of, (dynamics.array("transition"), dynamics.noise_matrix()))

        def step(last: GaussianBelief, t: Array) -> tuple[GaussianBelief, GaussianBelief]:
            mean, moves = f(_joined(last.mean), t).reshape(last.mean.shape), at_step(A, t, 3)
            return (GaussianBelief(mean, moves @ last.cov @ moves.mT + at_step(Q, t, 3)),) * 2

        return Blocks(jax.lax.scan(step, self.parts, times)[1])


def _joined(vectors: Array) -> Array:
    return vectors.reshape(*vectors.shape[:-2], -1)


def _block_diagonal(blocks: Array) -> Array:
    *leading, count, rows, columns = blocks.shape
    grid = jnp.where(jnp.eye(count, dtype=bool)[:, None, :, None], blocks[..., None, :], 0)
    return grid.reshape(*leading, count * rows, count * columns)
