"""A warning from code that may be compiled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.validation import warn


def warn_if(condition: Any, message: str) -> None:
    """Warn if any entry holds: at once, or when the compiled code first meets that case.

    The callback keeps compiled code from being reused by another fit, so this is for float32 only.
    """
    pending = [message]

    def once(holds: Any) -> None:
        if holds and pending:
            warn(pending.pop())

    if is_concrete(condition):
        once(jnp.any(condition))
    else:
        holds = _anywhere(condition)
        jax.lax.cond(holds, lambda: jax.debug.callback(once, holds), lambda: None)


@custom_vmap
def _anywhere(condition: Array) -> Array:
    return condition.any()


@_anywhere.def_vmap
def _over_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    """One answer for the whole batch, or `cond` would call back for each member at every run."""
    return _anywhere(condition), False
