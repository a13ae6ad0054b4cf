"""The Gaussian conditional of a block of weights.

The block is an (n, p) matrix. Its precision and covariance are stored as a stack of square blocks:
n of size p if rows are independent, and otherwise one of size n p.
"""

from collections.abc import Iterable, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.filtering.linalg import (
    as_index,
    diagonal,
    diagonal_matrix,
    invert_covariance,
    matvec,
    outer,
    submatrix,
    sum_to,
)
from ssm_ppl.infer.mstep.plan import Weights
from ssm_ppl.infer.mstep.regression import Regression
from ssm_ppl.infer.mstep.statistics import Statistics
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.priors.conjugate import ConjugateNormal
from ssm_ppl.program.model_trace import ModelTrace, Values, fixed_zeros

# Damps the step of a weight without a prior, so that one which the data leaves free stays put.
DAMPING = 1e-12


class Layout:
    """Converts between a block's sites, its matrix, and its stack of vectors.

    The matrix has all the columns of the block's arguments. Where sites are only parts of those,
    its other entries are zero, and are not `kept`.
    """

    def __init__(self, block: Weights, trace: ModelTrace) -> None:
        regression = block.regressions[0]
        own, values = regression.distribution(trace), trace.values()
        self.block, self.num_rows = block, regression.num_rows(trace)
        self.leading = (*own.batch_of(block.arguments[0]), 1)
        widths = {
            name: jnp.shape(own.raw(name))[-1] if len(own.axes[name]) == 2 else 1
            for name in block.arguments
        }
        firsts = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
        self.shape = (*self.leading, self.num_rows, sum(widths.values()))
        self.shapes = {name: jnp.shape(values[name]) for name in block.sites}
        self.entries: dict[str, tuple] = {}  # each site's rows and columns
        for name, argument in zip(block.sites, block.arguments, strict=True):
            first = firsts[argument]
            if place := regression.place(argument, name):
                self.entries[name] = np.array(place.rows), first + np.array(place.columns)
            else:
                self.entries[name] = slice(None), slice(first, first + widths[argument])

    def columns(self, sites: Iterable[str]) -> np.ndarray:
        numbers = np.arange(self.shape[-1])
        return np.unique(np.concatenate([numbers[self.entries[name][1]] for name in sites]))

    def join(self, parts: Mapping[str, Any]) -> Array:
        whole = {k: jnp.broadcast_to(as_float(parts[k]), shape) for k, shape in self.shapes.items()}
        if all(isinstance(rows, slice) for rows, _ in self.entries.values()):
            return jnp.concatenate([x.reshape(*self.shape[:-1], -1) for x in whole.values()], -1)
        matrix = jnp.zeros(self.shape)
        for name, (rows, columns) in self.entries.items():
            shape = (*self.shape[:-1], -1) if isinstance(rows, slice) else (-1,)
            matrix = matrix.at[..., rows, columns].set(whole[name].reshape(shape))
        return matrix

    def split(self, matrix: Array) -> Values:
        return {k: matrix[..., *self.entries[k]].reshape(x) for k, x in self.shapes.items()}

    def stack(self, matrix: Array) -> Array:
        return matrix if self.block.by_rows else matrix.reshape(*self.leading, 1, -1)

    def unstack(self, vectors: Array) -> Array:
        return vectors.reshape(self.shape)

    def pairs(self, blocks: Array) -> Array:
        """One block of size n p, with axes (row, column, row, column)."""
        return blocks.reshape(*self.shape, *self.shape[-2:])

    def row_blocks(self, blocks: Array) -> Array:
        return blocks if self.block.by_rows else jnp.einsum("...ipiq->...ipq", self.pairs(blocks))


class Prior(NamedTuple):
    mean: Array  # a matrix
    precision: Array  # a stack of blocks
    kept: Array  # a matrix, false where a weight is exactly zero


def kept_weights(layout: Layout, trace: ModelTrace) -> Array:
    """The block's matrix, false where a weight is exactly zero."""
    kept = dict[str, Any]()
    for name in layout.block.sites:
        prior = None if layout.block.flat else trace.prior(name)
        if isinstance(prior, ConjugateNormal) and prior.noise_cov is None:
            kept[name] = prior.kept().reshape(prior.event_shape)
        else:
            kept[name] = zeros.allowed if (zeros := fixed_zeros(trace.free_sites()[name])) else 1.0
    return layout.join(kept) > 0


def weight_prior(layout: Layout, trace: ModelTrace) -> Prior:
    means, precisions, scaled, dense = (dict[str, Any]() for _ in range(4))
    for name in layout.block.sites:
        prior = None if layout.block.flat else trace.prior(name)
        means[name], precisions[name] = getattr(prior, "loc", 0.0), 0.0
        if isinstance(prior, dist.Normal):
            precisions[name] = 1 / as_float(prior.scale) ** 2
        elif isinstance(prior, ConjugateNormal) and prior.noise_cov is None:
            entries = jnp.broadcast_to(prior.row_precisions() * prior.precision, prior.kept().shape)
            precisions[name] = entries.reshape(prior.event_shape)
        elif isinstance(prior, ConjugateNormal) and isinstance(layout.entries[name][0], slice):
            scaled[name] = prior
        elif prior is not None:
            dense[name] = trace.sites[name]["fn"]
    precision = diagonal_matrix(layout.stack(layout.join(precisions)))
    for name, prior in scaled.items():
        entries = jnp.broadcast_to(as_float(prior.precision), prior.kept().shape)
        parts = dict.fromkeys(means, 0.0) | {name: entries.reshape(prior.event_shape)}
        by_column = layout.join(parts).reshape(layout.shape[-2:])[0]
        precision += jnp.kron(invert_covariance(as_float(prior.noise_cov)), jnp.diag(by_column))
    if dense:

        def energy(vector: Array) -> Array:
            parts = layout.split(layout.unstack(vector))
            terms = [prior.log_prob(parts[name]).sum() for name, prior in dense.items()]
            return -jnp.stack(terms).sum()

        precision += jax.hessian(energy)(jnp.zeros(precision.shape[-1]))
    return Prior(layout.join(means), precision, kept_weights(layout, trace))


def data_terms(
    layout: Layout, trace: ModelTrace, statistics: Mapping[Regression, Statistics]
) -> tuple[Array, Array]:
    """The gradient and the precision that the regressions give the block, at its current value."""
    gradient, precision = jnp.zeros(()), jnp.zeros(())
    for regression in layout.block.regressions:
        linear = regression.arrays(trace)
        columns = regression.columns(trace, layout.block.arguments)
        current = statistics[regression].about(linear.weights)
        ev = current.ev[..., as_index(columns)]
        vv = submatrix(current.vv, columns)
        inverse = linear.precision()
        if layout.block.by_rows:
            blocks = inverse[..., None, None] * vv
        else:
            matrix = diagonal_matrix(inverse) if linear.diagonal else inverse
            blocks = matrix[..., :, None, :, None] * vv[..., :, :, None, :]
            blocks = blocks.reshape(*blocks.shape[:-4], 1, *[layout.num_rows * len(columns)] * 2)
        gradient += sum_to(
            inverse[..., None] * ev if linear.diagonal else inverse @ ev, layout.shape
        )
        precision += sum_to(blocks, layout.leading + blocks.shape[-3:])
    return layout.stack(gradient), precision


class Quadratic(NamedTuple):
    """A log density with this gradient and minus this Hessian at `point`, as stacks."""

    point: Array
    gradient: Array
    precision: Array

    def moved(self, point: Array) -> "Quadratic":
        return Quadratic(
            point, self.gradient - matvec(self.precision, point - self.point), self.precision
        )


def with_prior(
    layout: Layout, prior: Prior, current: Array, terms: tuple[Array, Array]
) -> Quadratic:
    point, (gradient, precision) = layout.stack(current), terms
    if layout.block.flat:
        sizes = diagonal(precision)
        return Quadratic(
            point, gradient, precision + diagonal_matrix(DAMPING * sizes + (sizes <= 0))
        )
    prior_slope = matvec(prior.precision, layout.stack(prior.mean) - point)
    return Quadratic(point, gradient + prior_slope, precision + prior.precision)


def restrict(blocks: Array, kept: Array) -> Array:
    """Blocks in which the entries that are not kept are independent, with unit size."""
    return jnp.where(outer(kept, kept), blocks, jnp.eye(blocks.shape[-1], dtype=blocks.dtype))


class Posterior(NamedTuple):
    mean: Array
    root: Array  # of the precision
    kept: Array

    def cov(self) -> Array:
        identity = jnp.broadcast_to(
            jnp.eye(self.mean.shape[-1], dtype=self.mean.dtype), self.root.shape
        )
        inverse = solve_triangular(self.root, identity, lower=True)
        return jnp.where(outer(self.kept, self.kept), inverse.mT @ inverse, 0)

    def draw(self, random: Randomness) -> Array:
        normals = random.normal((*self.mean.shape, 1))
        return self.mean + self.kept * solve_triangular(self.root.mT, normals)[..., 0]


def solve(quadratic: Quadratic, kept: Array) -> Posterior:
    point, gradient, precision = quadratic.moved(jnp.where(kept, quadratic.point, 0))
    root = jnp.linalg.cholesky(restrict(precision, kept))
    step = cho_solve((root, True), jnp.where(kept, gradient, 0)[..., None])[..., 0]
    return Posterior(point + step, root, kept)


def divergence(layout: Layout, prior: Prior, mean: Array, cov: Array) -> Array:
    """KL(q ‖ prior) over the kept weights."""
    kept = layout.stack(prior.kept)
    error = jnp.where(kept, layout.stack(mean - prior.mean), 0)
    roots = (jnp.linalg.cholesky(restrict(blocks, kept)) for blocks in (cov, prior.precision))
    log_dets = sum(2 * jnp.log(diagonal(root)).sum() for root in roots)
    return ((prior.precision * (cov + outer(error, error))).sum() - kept.sum() - log_dets) / 2


def added_scatter(layout: Layout, cov: Array, vv: Array, is_matrix: bool) -> Array:
    """What the block's uncertainty adds to the residuals' scatter, given vv over its columns."""
    if is_matrix and not layout.block.by_rows and vv.shape[-3] == 1:
        return jnp.einsum("...ipjq,...pq->...ij", layout.pairs(cov), vv[..., 0, :, :])
    rows = (layout.row_blocks(cov) * vv).sum((-2, -1))
    return diagonal_matrix(rows) if is_matrix else rows
