"""Run a function of one sequence over a batch of them."""

from collections.abc import Callable
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.distributions.arguments import Index, Shape

Result = TypeVar("Result")


def over_batch(function: Callable[[Index], Result], batch_shape: Shape) -> Result:
    """Stack `function(index)` over every index of the batch."""
    if not batch_shape:
        return function(())
    indices = tuple(jnp.asarray(axis.ravel()) for axis in np.indices(batch_shape, dtype=np.int32))
    return unflatten(jax.vmap(function)(indices), batch_shape)


def over_batch_with_keys(
    function: Callable[[Index, Array], Result], batch_shape: Shape, key: Array
) -> Result:
    keys = jax.random.split(key, batch_shape)
    return over_batch(lambda index: function(index, keys[index]), batch_shape)


def flatten(tree: Result, batch_shape: Shape) -> Result:
    """Merge the batch axes of every leaf into one, even if there are none."""
    size, ndim = prod(batch_shape), len(batch_shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[ndim:]), tree)


def unflatten(tree: Result, batch_shape: Shape) -> Result:
    return jax.tree.map(lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), tree)
