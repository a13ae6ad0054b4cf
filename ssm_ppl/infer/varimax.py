"""Kaiser's varimax rotation."""

import jax
import jax.numpy as jnp
from jax import Array

ITERATIONS = 200


def varimax(loadings: Array, turned: Array) -> Array:
    """The orthogonal O that makes `loadings @ O` simplest, leaving alone the columns not `turned`."""
    loadings = loadings * turned / jnp.abs(loadings).max()

    def improve(_: Array, rotation: Array) -> Array:
        rotated = loadings @ rotation
        slope = loadings.T @ (rotated**3 - rotated * (rotated**2).mean(0))
        # Leaning on the last rotation stops the iteration from cycling, and pins idle columns.
        left, _, right = jnp.linalg.svd(slope + (jnp.linalg.norm(slope) / 10 + 1e-12) * rotation)
        return left @ right

    return jax.lax.fori_loop(
        0, ITERATIONS, improve, jnp.eye(loadings.shape[1], dtype=loadings.dtype)
    )
