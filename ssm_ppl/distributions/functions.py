"""Checks on the functions that users pass in."""

from collections.abc import Callable

import jax
import jax.numpy as jnp


def output_size(function: Callable, name: str, num_states: int, expected: int | None = None) -> int:
    """The length of the vector that `function(state, t)` returns, found without running it."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (state, t), but is {type(function).__name__}."
        )
    state = jax.ShapeDtypeStruct((num_states,), jnp.result_type(float))
    step = jax.ShapeDtypeStruct((), jnp.int32)
    shape = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), state, step).shape
    if len(shape) != 1 or expected not in (None, shape[0]):
        wanted = "(channel,)" if expected is None else (expected,)
        raise ValueError(
            f"{name} must return shape {wanted} for a state of shape {state.shape}, but returned "
            f"shape {shape}. Write it for one state at one step."
        )
    return shape[0]
