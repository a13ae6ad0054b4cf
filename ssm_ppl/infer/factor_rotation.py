"""Changes of basis towards simple loadings."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ITERATIONS = 200
ANGLES, SWEEPS = 60, 6
# The typical size of what `sharpen` may add of one column to another.
LEAN = 0.2


def varimax(loadings: Array) -> Array:
    """Kaiser's orthogonal O, which gives the squares of `loadings @ O` the most variance."""
    loadings = loadings / jnp.abs(loadings).max()

    def improve(_: Array, rotation: Array) -> Array:
        rotated = loadings @ rotation
        slope = loadings.T @ (rotated**3 - rotated * (rotated**2).mean(0))
        # Leaning on the last rotation stops the iteration from cycling.
        left, _, right = jnp.linalg.svd(slope + (jnp.linalg.norm(slope) / 10 + 1e-12) * rotation)
        return left @ right

    return jax.lax.fori_loop(
        0, ITERATIONS, improve, jnp.eye(loadings.shape[1], dtype=loadings.dtype)
    )


def sparsest_turn(loadings: Array, turned: Array, error: Array) -> Array:
    """An orthogonal O that brings many entries of `loadings @ O` within `error` of zero.

    It tries every angle in each plane of two `turned` columns, under a Cauchy loss. Varimax would
    follow the largest rows instead, and can mix two sparse factors.
    """
    identity = jnp.eye(loadings.shape[1], dtype=loadings.dtype)
    angles = jnp.linspace(0, jnp.pi / 2, ANGLES, endpoint=False)
    planes = jnp.stack(
        [jnp.cos(angles), -jnp.sin(angles), jnp.sin(angles), jnp.cos(angles)], 1
    ).reshape(-1, 2, 2)

    def turn_pair(turn: Array, pair: Array) -> tuple[Array, None]:
        losses = jnp.log((2 * error) ** 2 + (loadings @ turn[:, pair] @ planes) ** 2).sum((1, 2))
        best = jnp.where(turned[pair].all(), jnp.argmin(losses), 0)
        return turn.at[:, pair].set(turn[:, pair] @ planes[best]), None

    pairs = np.tile(np.transpose(np.triu_indices(len(identity), 1)), (SWEEPS, 1))
    return jax.lax.scan(turn_pair, identity, jnp.asarray(pairs))[0]


def sharpen(loadings: Array, error: Array) -> Array:
    """A matrix H near the identity, which takes the small entries of `loadings @ H` to zero.

    Factors are never quite uncorrelated in a sample, so no orthogonal turn can. Each column comes
    from reweighted least squares under a Cauchy loss, whose width shrinks to the loadings' `error`.
    """
    identity = jnp.eye(loadings.shape[1], dtype=loadings.dtype)

    def refit(H: Array, width: Array) -> tuple[Array, None]:
        weights = 1 / (width**2 + (loadings @ H) ** 2)
        grams = jnp.einsum("ij,ia,ib->jab", weights, loadings, loadings) + identity / LEAN**2
        columns = jnp.linalg.solve(grams, identity[..., None])[..., 0]
        return columns.T / jnp.diag(columns), None

    return jax.lax.scan(refit, identity, error * jnp.geomspace(4, 1, 20))[0]
