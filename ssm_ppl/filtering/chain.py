"""The objects of the linear-Gaussian core: a chain, and one Gaussian factor per step.

They describe one sequence. An array varies in time if it has one more leading axis than its
stated shape; batches go through `jax.vmap`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.linalg import diagonal_matrix, signed_root
from ssm_ppl.filtering.sparsity import Pattern


class Gaussian(NamedTuple):
    mean: Array
    cov: Array


class FilterRun(NamedTuple):
    predicted: Gaussian
    filtered: Gaussian
    log_terms: Array  # log p(y[t] | y[:t])


@jax.tree_util.register_static
class Diffuse(tuple[int, ...]):
    """The states whose start is flat. Their rows of the initial covariance are zero."""


class Chain(NamedTuple):
    """z[0] ~ N(m, P), and z[t] = A[t] z[t-1] + b[t] + N(0, Q[t]) for t ≥ 1."""

    initial_mean: Array  # (K,)
    initial_cov: Array  # (K, K)
    transition: Array  # (K, K)
    bias: Array  # (K,)
    noise_cov: Array  # (K, K)
    pattern: Pattern | None = None  # of a constant transition
    diffuse: tuple[int, ...] = Diffuse()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factors:
    """The factor N(x[t]; H[t] z[t], R[t]) at each step.

    R may be singular. Unless `definite`, it may have negative variances, which subtract
    information; the density then takes the absolute value of the determinant.
    """

    loadings: Array  # (M, K)
    noise_cov: Array  # (M, M)
    values: Array  # (T, M), always
    definite: bool = field(default=True, metadata={"static": True})


def factors_from_information(precision: Array, shift: Array, *, definite: bool = True) -> Factors:
    """Factors proportional to exp(hᵀz - ½ zᵀJz), given J (T, K, K) and h (T, K) in its range."""
    precision = jnp.broadcast_to(precision, (*shift.shape, shift.shape[-1]))
    loadings, signs, values = signed_root(precision, shift)
    if not definite:
        return Factors(loadings, diagonal_matrix(signs), values, definite=False)
    kept = signs > 0  # a negative pivot can only be rounding
    identity = jnp.eye(shift.shape[-1], dtype=shift.dtype)
    return Factors(loadings * kept[..., None], identity, values * kept)


def factors_from_cells(
    loadings: Array, weights: Array, potentials: Array, *, definite: bool = True
) -> Factors:
    """A factor proportional to exp(potentials·η - ½ weights·η²) for each entry of η = C z."""
    informs = weights > 0 if definite else weights != 0
    roots = jnp.sqrt(jnp.where(informs, jnp.abs(weights), 1))
    signs = jnp.where(informs & (weights < 0), -1, 1).astype(weights.dtype)
    noise = jnp.eye(weights.shape[-1], dtype=weights.dtype) if definite else diagonal_matrix(signs)
    H = jnp.where(informs, roots, 0)[..., None] * loadings
    return Factors(H, noise, jnp.where(informs, signs * potentials / roots, 0), definite)


def at_step(array: Array, t: Array, ndim: int = 2) -> Array:
    """The entry for step t of an array whose constant form has `ndim` axes."""
    if array.ndim == ndim:
        return array
    return jax.lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)


def leaving(array: Array, ndim: int = 2) -> Array:
    """Reindex a dynamics array by the step that it leaves, dropping the unused entry 0."""
    if array.ndim == ndim:
        return array
    return jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])
