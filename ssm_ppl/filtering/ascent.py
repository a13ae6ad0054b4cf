"""Backtracking along a direction, for the optimisers that run inside compiled code."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

MAX_HALVINGS = 60


class _Search(NamedTuple):
    tried: Array  # how many sizes; at -1, the height is still to be measured
    height: Array
    size: Array
    reached: Array
    accepted: Array


def backtrack(
    merit: Callable[[Array], Array], height: Array | None, trusted: Array | bool = False
) -> tuple[Array, Array]:
    """For each entry of the merit, the first of the sizes 1, ½, ¼, ... that does not go down.

    Returns the sizes, zero where none was found, and the merit there. Trusted entries take size 1,
    and if all are, the merit is never evaluated. A `height` of None is measured at size 0.
    """

    def attempt(search: _Search) -> _Search:
        measuring = search.tried < 0
        size = jnp.where(search.accepted | (search.tried < 1), search.size, search.size / 2)
        reached = merit(jnp.where(measuring, 0, size))
        climbed = ~measuring & (reached >= search.height) & jnp.isfinite(reached)
        height = jnp.where(measuring, reached, search.height)
        return _Search(search.tried + 1, height, size, reached, search.accepted | climbed)

    known = jnp.zeros(jnp.shape(trusted)) if height is None else height
    count, accepted = jnp.int32(-(height is None)), jnp.broadcast_to(trusted, known.shape)
    found = jax.lax.while_loop(
        lambda search: ~search.accepted.all() & (search.tried < MAX_HALVINGS),
        attempt,
        _Search(count, known, jnp.ones_like(known), known, accepted),
    )
    return (
        jnp.where(found.accepted, found.size, 0),
        jnp.where(found.accepted, found.reached, found.height),
    )
