"""A transition A and loadings C, up to a rotation of the state.

A rotation makes K rows lower-triangular, with a positive diagonal but for its last entry. They are
the loadings along K leading axes of the channels, or where channels are too few, those and the
first rows of A. They make up a basis M, of what those axes see of the state now and in the next
steps. The data knows the other rows best in that basis, whatever the noise, so there they are held.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.program.model_trace import Values

# M's diagonal stays above this share of its starting size, so that a state may fade away.
SOFTNESS = 0.15
# On the scale of a channel's noise.
SMALLEST_PIVOT = 1e-3


class Pivots(NamedTuple):
    axes: np.ndarray  # the principal axes of the starting loadings, by channel and axis
    floors: np.ndarray


def fold(A: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, Values, Pivots]:
    """The rotation into echelon form, and the coordinates there."""
    size, axes = len(A), np.linalg.svd(C)[0]
    C, seen = axes.T @ C, min(C.shape)
    views = np.concatenate([C[:seen] @ np.linalg.matrix_power(A, k) for k in range(size)])[:size]
    turn, triangle = np.linalg.qr(views.T)
    turn = turn * np.where(np.diag(triangle) < 0, -1, 1) if size > 1 else np.eye(1)
    A, C = turn.T @ A @ turn, C @ turn
    rows = np.concatenate([C[:seen], A[: size - seen]])
    sizes = np.maximum(np.abs(np.diag(rows)), SMALLEST_PIVOT)
    pivots = Pivots(axes, SOFTNESS * sizes)
    free = {
        "pivots": np.append(np.log(sizes[:-1]), np.arcsinh(rows[-1, -1] / pivots.floors[-1])),
        "triangle": rows[np.tril_indices(size, -1)],
    }
    M = triangles(free, pivots, np)[1]
    inverse = np.linalg.inv(M)
    free |= {"loadings": C[seen:] @ inverse, "transition": (M @ A @ inverse)[size - seen :]}
    return turn, free, pivots


def triangles(free: Values, pivots: Pivots, xp: Any) -> tuple[Any, Any]:
    """The triangular rows, and M."""
    logs, size, seen = free["pivots"], len(free["pivots"]), len(pivots.axes)
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = 1 + np.arange(len(free["triangle"]))
    below = xp.pad(free["triangle"], (1, 0))[places]
    diagonal = xp.concatenate([xp.exp(logs[:-1]), pivots.floors[-1] * xp.sinh(logs[-1:])])
    softened = below + xp.diag(xp.hypot(diagonal, pivots.floors))
    M, ahead = softened[:seen], softened[seen:]
    while len(M) < size:
        M = xp.concatenate([M, M[-seen:, : len(ahead)] @ ahead])
    return below + xp.diag(diagonal), M[:size]


def unfold(free: Values, pivots: Pivots) -> tuple[Array, Array, Array, Array]:
    """A, C, M, and the log Jacobian of these coordinates together with a uniform rotation."""
    rows, M = triangles(free, pivots, jnp)
    size, seen, logs = len(M), min(len(pivots.axes), len(M)), jnp.log(jnp.diag(M))
    # As in a QR decomposition, a rotation sweeps out pivot k to the power K - 1 - k.
    total = free["pivots"][:-1] @ (size - np.arange(size - 1)) + len(free["loadings"]) * logs.sum()
    total += jnp.log(jnp.cosh(free["pivots"][-1]))
    C = pivots.axes @ jnp.concatenate([rows[:seen], free["loadings"] @ M])
    if "transition" not in free:
        return jnp.eye(size), C, M, total
    top, split = rows[seen:], size - seen
    known = free["transition"] @ M - M[split:, :split] @ top
    A = jnp.concatenate([top, solve_triangular(M[split:, split:], known, lower=True)])
    return A, C, M, total + seen * logs.sum() - size * logs[split:].sum()
