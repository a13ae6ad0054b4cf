"""A few steps of L-BFGS inside compiled code, which never go down."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ssm_ppl.filtering.ascent import backtrack


def ascend(function: Callable[[Any], Array], start: Any, num_steps: int) -> Any:
    x, unravel = ravel_pytree(start)
    merit = lambda x: function(unravel(x))  # noqa: E731
    preconditioner = optax.scale_by_lbfgs()

    def step(state: tuple) -> tuple:
        count, x, memory, _ = state
        height, gradient = jax.value_and_grad(merit)(x)
        direction, memory = preconditioner.update(-gradient, memory, x)
        # Without a curvature condition in the search, the memory may point downhill.
        direction = jnp.sign(direction @ gradient) * direction
        size, reached = backtrack(lambda size: merit(x + size * direction), height)
        gained = reached - height > 1e-14 * jnp.abs(height)
        return count + 1, jnp.where(size > 0, x + size * direction, x), memory, gained

    state = (0, x, preconditioner.init(x), True)
    return unravel(jax.lax.while_loop(lambda s: s[3] & (s[0] < num_steps), step, state)[1])
