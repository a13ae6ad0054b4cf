"""A few steps of L-BFGS inside compiled code, which never go down.

`infer/map.py` calls SciPy's instead, and neither can stand in for the other. SciPy's would return
to Python for each gradient of each M-step. This one holds its own copy of the gradient, which for
a whole model would double the time to compile, and it cannot report a step or hear Ctrl-C.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from ssm_ppl.filtering.ascent import MAX_HALVINGS


class _Climb(NamedTuple):
    count: Any  # of the points accepted, of which the first is the start
    x: Array
    height: Any
    memory: Any
    step: Array  # the next to try
    halvings: Any


def ascend(function: Callable[[Any], Array], start: Any, num_steps: int) -> Any:
    """Steps and their line searches share one loop, so that the function is compiled once."""
    x, unravel = ravel_pytree(start)
    preconditioner = optax.scale_by_lbfgs()

    def attempt(now: _Climb) -> _Climb:
        x = now.x + now.step
        height, gradient = jax.value_and_grad(lambda x: function(unravel(x)))(x)

        def accept() -> _Climb:
            step, memory = preconditioner.update(-gradient, now.memory, x)
            # Without a curvature condition in the search, the memory may point downhill.
            step = jnp.sign(step @ gradient) * step
            gained = height - now.height > 1e-14 * jnp.abs(height)
            return _Climb(now.count + 1, x, height, memory, step, MAX_HALVINGS * ~gained)

        def halve() -> _Climb:
            return now._replace(step=now.step / 2, halvings=now.halvings + 1)

        return jax.lax.cond(jnp.isfinite(height) & (height >= now.height), accept, halve)

    first = _Climb(0, x, jnp.array(-jnp.inf, x.dtype), preconditioner.init(x), 0 * x, 0)
    last = jax.lax.while_loop(
        lambda now: (now.count <= num_steps) & (now.halvings < MAX_HALVINGS), attempt, first
    )
    return unravel(last.x)
