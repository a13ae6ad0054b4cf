"""What this library takes from JAX beyond its stable interface."""

from typing import Any

import jax
from jax import Array


def is_concrete(value: Any) -> bool:
    """Whether NumPy can read the value: it is not traced, nor spread over several processes."""
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, Array) or value.is_fully_addressable or value.is_fully_replicated
