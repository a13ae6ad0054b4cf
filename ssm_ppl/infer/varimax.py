"""Changes of basis towards simple loadings: Kaiser's varimax, and an oblique refinement."""

import jax
import jax.numpy as jnp
from jax import Array

ITERATIONS = 200
# The typical size of what `sharpen` may add of one column to another.
LEAN = 0.2


def varimax(loadings: Array, turned: Array) -> Array:
    """The orthogonal O that makes `loadings @ O` simplest, mixing only the columns `turned`."""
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
