"""Backtracking along a direction, for the optimisers that run inside compiled code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

MAX_HALVINGS = 60


def backtrack(
    merit: Callable[[Array], Array], height: Array, trusted: Array | bool = False
) -> tuple[Array, Array]:
    """For each entry of `height`, the first of the sizes 1, ½, ¼, ... that does not go down.

    Returns the sizes, zero where none was found, and the merit there. Trusted entries take size 1.
    """

    def halve(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, size, _, accepted = state
        size = jnp.where(accepted, size, size / 2)
        reached = merit(size)
        return count + 1, size, reached, trusted | ((reached >= height) & jnp.isfinite(reached))

    start = (jnp.int32(0), jnp.full_like(height, 2), height, jnp.zeros(height.shape, bool))
    _, size, reached, accepted = jax.lax.while_loop(
        lambda state: ~state[3].all() & (state[0] < MAX_HALVINGS), halve, start
    )
    return jnp.where(accepted, size, 0), jnp.where(accepted, reached, height)
