"""Linear algebra that stays fast inside a loop over time.

On a CPU, a call to LAPACK or `dot` costs more than the arithmetic of a small matrix, so small
operands use elementwise operations that XLA fuses. Leading axes are batch axes throughout.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

SMALL = 12
UNROLLED = 8


def matmul(left: Array, right: Array) -> Array:
    is_stack = left.ndim > 2 or right.ndim > 2
    if max(*left.shape[-2:], right.shape[-1]) > SMALL or (is_stack and right.ndim == 2):
        return left @ right
    if is_stack:
        return reduce(
            add, (left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
        )
    return (left[:, :, None] * right).sum(1)


def matvec(matrix: Array, vector: Array) -> Array:
    if max(matrix.shape[-2:]) > 2 * SMALL:
        return jnp.einsum("...ij,...j->...i", matrix, vector)
    if vector.shape[-1] > UNROLLED:
        return (matrix * vector[..., None, :]).sum(-1)
    # Written out, this stays fused under `vmap`, where a reduction would become a library call.
    return reduce(add, (matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1])))


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Array) -> Array:
    return entries[..., None] * jnp.eye(entries.shape[-1], dtype=entries.dtype)


def symmetrize(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def sandwich(bread: Array, filling: Array) -> Array:
    """B F Bᵀ."""
    return matmul(matmul(bread, filling), bread.mT)


def decorrelate(cov: Array, *, definite: bool = True) -> tuple[Array, Array]:
    """The unit lower-triangular E and the vector d with E cov Eᵀ = diag(d), for one matrix."""
    size = cov.shape[-1]
    identity = jnp.eye(size, dtype=cov.dtype)
    if size > SMALL and definite:
        root = jnp.linalg.cholesky(cov)
        scale = diagonal(root)
        return solve_triangular(root / scale, identity, lower=True), scale**2

    def eliminate(k: int | Array, rows: Array) -> Array:
        multipliers = jnp.where(jnp.arange(size) > k, rows[:, k] / rows[k, k], 0)
        return rows - outer(multipliers, rows[k])

    rows = jnp.concatenate([cov, identity], axis=1)
    if size > SMALL:
        rows = jax.lax.fori_loop(0, size - 1, eliminate, rows)
    else:
        for k in range(size - 1):
            rows = eliminate(k, rows)
    return rows[:, size:], (rows[:, :size] * identity).sum(-1)


def signed_root(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """Upper-triangular H, signs s and x with Hᵀ diag(s) H = matrix and Hᵀ diag(s) x = vector.

    The matrix is symmetric and may be singular: a pivot lost in rounding gives a row of zeros.
    """
    size = matrix.shape[-1]
    floors = 4 * size * jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal(matrix))
    columns = jnp.arange(size + 1)

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rows[..., k, :]
        pivot = row[..., k, None]
        kept = ~(jnp.abs(pivot) <= floors[..., k, None])  # NaN is kept, so that it shows
        sign = jnp.where(kept & (pivot < 0), -1, 1).astype(matrix.dtype)
        row = jnp.where(kept & (columns >= k), row, 0) / jnp.sqrt(jnp.where(kept, sign * pivot, 1))
        return rows - outer(sign * row[..., :size], row), (row, sign[..., 0])

    rows = jnp.concatenate([matrix, vector[..., None]], axis=-1)
    _, (rows, signs) = jax.lax.scan(eliminate, rows, jnp.arange(size), unroll=size <= 4)
    rows = jnp.moveaxis(rows, 0, -2)
    return rows[..., :size], jnp.moveaxis(signs, 0, -1), rows[..., size]


def psd_root(cov: Array) -> Array:
    """A lower-triangular F with F Fᵀ = cov, which may be singular."""
    root, signs, _ = signed_root(cov, jnp.zeros_like(cov[..., 0]))
    return jnp.where(signs[..., None] > 0, root, 0).mT


def back_substitute(upper: Array, values: Array) -> Array:
    """Solve triangular systems in bulk; a row of zeros gives a zero."""

    def solve_row(solution: Array, k: Array) -> tuple[Array, None]:
        row = upper[:, k]
        entry = (values[:, k] - (row * solution).sum(-1)) / jnp.where(row[:, k] == 0, 1, row[:, k])
        return solution.at[:, k].set(entry), None

    rows = jnp.arange(values.shape[-1])
    return jax.lax.scan(solve_row, jnp.zeros_like(values), rows, reverse=True)[0]


def summed_outer(wide: Array, narrow: Array) -> Array:
    """Σₜ wide[t] narrow[t]ᵀ. XLA takes half the time if kept to the narrow side as rows."""
    return jax.lax.optimization_barrier(narrow.T @ wide).T
