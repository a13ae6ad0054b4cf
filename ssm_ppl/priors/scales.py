"""The centres and scales that default priors take from the training data."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.priors.constants import from_data


def column_means(cells: Any) -> Array:
    """Over the seen cells of each column; zero if there are none."""
    xp = np if is_concrete(cells) else jnp
    cells = xp.reshape(cells, (-1, cells.shape[-1]))
    return xp.nansum(cells, 0) / xp.maximum((~xp.isnan(cells)).sum(0), 1)


def column_scales(cells: Any) -> Array:
    """Standard deviations. A constant column takes its own size, or else that of the others."""
    xp = np if is_concrete(cells) else jnp
    means = column_means(cells)
    scales = xp.sqrt(column_means((cells - means) ** 2))
    scales = xp.where(
        scales > 64 * xp.finfo(scales.dtype).eps * xp.abs(means), scales, xp.abs(means)
    )
    return xp.where(scales > 0, scales, xp.where(scales.max() > 0, scales.max(), 1))


def constant(name: str, given: Any, size: int, compute: Callable[[], Any]) -> Array:
    """A vector that the user gave, or else one that is taken from the training data."""
    value = as_float(from_data(name, compute) if given is None else given)
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number or have shape ({size},), but has shape {value.shape}."
        )
    if given is not None and name.endswith("scale") and not np.all(np.asarray(given) > 0):
        raise ValueError(f"{name} must be positive, but is {given}.")
    return jnp.broadcast_to(value, (size,))
