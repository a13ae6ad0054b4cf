"""Array helpers that stay in NumPy while they can, so that a constant matrix is known as one."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssm_ppl.compat.jax import is_concrete


def library(*arrays: Any) -> Any:
    return np if all(map(is_concrete, arrays)) else jnp


def is_zero(value: Any) -> bool:
    return is_concrete(value) and not np.any(value)


def stack(*entries: Any) -> Any:
    """A vector of entries that broadcast together."""
    xp = library(*entries)
    return xp.stack(xp.broadcast_arrays(*entries), -1)


def join(arrays: Sequence[Any], axis: int = -1) -> Any:
    """Concatenate along a negative axis, and broadcast those before it."""
    xp, leading = library(*arrays), np.broadcast_shapes(*(np.shape(x)[:axis] for x in arrays))
    return xp.concatenate([xp.broadcast_to(x, leading + np.shape(x)[axis:]) for x in arrays], axis)


def block_diagonal(blocks: Sequence[Any]) -> Any:
    size, before, rows = sum(np.shape(x)[-1] for x in blocks), 0, []
    for block in blocks:
        width = np.shape(block)[-1]
        left, right = (np.zeros((width, count)) for count in (before, size - before - width))
        rows.append(join([left, block, right]))
        before += width
    return join(rows, -2)


def side_by_side(vectors: Any, count: int) -> Any:
    """(..., channel, k) to (..., channel · k)."""
    shape = np.broadcast_shapes(np.shape(vectors), (count, 1))
    return library(vectors).broadcast_to(vectors, shape).reshape(*shape[:-2], -1)


def along_diagonal(matrices: Any, count: int) -> Any:
    """(..., channel, m, k) to a block-diagonal (..., channel · m, channel · k)."""
    grid = matrices[..., None, :] * np.eye(count)[:, None, :, None]
    return grid.reshape(*grid.shape[:-4], count * grid.shape[-3], count * grid.shape[-1])
