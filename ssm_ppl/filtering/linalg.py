"""Linear algebra that stays fast inside a loop over time.

On a CPU, a call to LAPACK or `dot` costs more than the arithmetic of a small matrix, so small
operands use elementwise operations that XLA fuses. Left alone, it would fuse an operand's own
formula into a product too, and repeat it for each entry; `computed_once` prevents that. Leading
axes are batch axes throughout.
"""

from collections.abc import Callable
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import optimization_barrier as computed_once
from jax.scipy.linalg import solve_triangular

# Sizes up to which a matrix stays out of LAPACK, and its products with a vector and with a matrix
# are written out term by term.
SMALL, UNROLLED, UNROLLED_PRODUCT = 15, 8, 6
# Floats in a vector register.
LANES = 4


def matmul(left: Array, right: Array) -> Array:
    if left.shape[-1] == 1:
        return left * right
    is_stack = left.ndim > 2 or right.ndim > 2
    if max(*left.shape[-2:], right.shape[-1]) > SMALL or (is_stack and right.ndim == 2):
        return left @ right
    if not is_stack:
        left, right = computed_once(left), computed_once(right)
        if len(right) > UNROLLED_PRODUCT:
            return (left[:, :, None] * right).sum(1)
    terms = (outer(left[..., :, k], right[..., k, :]) for k in range(left.shape[-1]))
    return reduce(add, terms) if is_stack else computed_once(reduce(add, terms))


def matvec(matrix: Array, vector: Array) -> Array:
    if vector.shape[-1] == 1:
        return matrix[..., 0] * vector
    if max(matrix.shape[-2:]) > 2 * SMALL:
        return jnp.einsum("...ij,...j->...i", matrix, vector)
    vector = computed_once(vector)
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
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


def sandwich(bread: Array, filling: Array) -> Array:
    """B F Bᵀ."""
    if bread.shape[-1] == 1:
        return bread * bread.mT * filling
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
        return rows - outer(computed_once(multipliers), rows[k])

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
    # With the batch axes last, each operation runs along them in vector registers.
    rows = jnp.moveaxis(jnp.concatenate([matrix, vector[..., None]], -1), (-2, -1), (0, 1))
    floors = 4 * size * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.moveaxis(diagonal(matrix), -1, 0))
    columns = jnp.arange(size + 1).reshape(-1, *[1] * (vector.ndim - 1))

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = rows[k]
        kept = ~(jnp.abs(row[k]) <= floors[k])  # NaN is kept, so that it shows
        sign = jnp.where(kept & (row[k] < 0), -1, 1).astype(matrix.dtype)
        row = jnp.where(kept & (columns >= k), row, 0) / jnp.sqrt(jnp.where(kept, sign * row[k], 1))
        row = computed_once(row)
        return rows - (sign * row[:size])[:, None] * row, (row, sign)

    # Never unrolled: older XLA then rounds a small pivot differently for H and for x.
    rows, signs = jax.lax.scan(eliminate, rows, jnp.arange(size))[1]
    rows = jnp.moveaxis(rows, (0, 1), (-2, -1))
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


@jax.custom_jvp
def inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    """M⁻¹ and log |det M| of one well-scaled matrix. LU's pivots would each compile to a loop."""
    orthogonal, upper = jnp.linalg.qr(matrix)
    return solve_triangular(upper, orthogonal.T), jnp.log(jnp.abs(diagonal(upper))).sum()


@inverse_and_log_det.defjvp
def _inverse_and_log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, log_det), (change,) = inverse_and_log_det(*primals), tangents
    return (inverse, log_det), (-inverse @ change @ inverse, (inverse.T * change).sum())


def invert_covariance(cov: Array) -> Array:
    if cov.shape[-1] == 1:
        return 1 / cov
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), cov.shape)
    whitener = solve_triangular(jnp.linalg.cholesky(cov), identity, lower=True)
    return whitener.mT @ whitener


def as_index(positions: np.ndarray) -> np.ndarray | slice:
    """A slice if they are consecutive. That compiles to far less than a gather or a scatter."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def submatrix(matrices: Array, positions: np.ndarray) -> Array:
    """Those rows and columns."""
    index = as_index(positions)
    return matrices[..., index, :][..., index]


def project(rows: Array, narrow: Array) -> Array:
    """rows @ narrow. XLA takes half the time if the columns fill its vector registers."""
    width = narrow.shape[-1]
    if width < LANES or width % LANES == 0:
        return rows @ narrow
    return computed_once(rows @ jnp.pad(narrow, ((0, 0), (0, -width % LANES))))[:, :width]


def summed_outer(wide: Array, narrow: Array) -> Array:
    """Σₜ wide[t] narrow[t]ᵀ. XLA takes half the time if kept to the narrow side as rows."""
    return computed_once(narrow.T @ wide).T


def through_triangle(linear: Callable[[Array], Array], matrices: Array) -> Array:
    """A linear map between stacks of symmetric matrices, applied to their distinct entries only."""
    size = matrices.shape[-1]
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return linear(matrices.reshape(len(matrices), -1)[:, rows * size + columns])[:, places]


def eigen_root(cov: Array) -> Array:
    """A root of a covariance that rounding may have left slightly indefinite."""
    variances, axes = jnp.linalg.eigh(symmetrize(cov))
    return axes * jnp.sqrt(jnp.maximum(variances, 0))[..., None, :]


def root_in_any_units(cov: Array) -> Array:
    """`eigen_root`; or that of the correlations, where a variance is lost beside a far larger one.

    Those of a state that has only rounding for a variance are nonsense, so the closer root is kept.
    """
    sd = jnp.sqrt(jnp.maximum(diagonal(cov), 0))
    units = jnp.where(sd > 0, sd, sd.max(-1, keepdims=True) + (sd == 0).all(-1, keepdims=True))
    plain, scaled = eigen_root(cov), units[..., None] * eigen_root(cov / outer(units, units))
    errors = [
        jnp.abs((x @ x.mT - cov) / outer(units, units)).max((-2, -1)) for x in (plain, scaled)
    ]
    bound = jnp.finfo(sd.dtype).eps ** 0.5
    return jnp.where(((errors[0] > bound) & (errors[1] < bound))[..., None, None], scaled, plain)


def sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    """Undo broadcasting, by summing."""
    array = jnp.broadcast_to(array, jnp.broadcast_shapes(jnp.shape(array), shape))
    array = array.sum(tuple(range(array.ndim - len(shape))))
    return array.sum(tuple(i for i, size in enumerate(shape) if size == 1), keepdims=True)
