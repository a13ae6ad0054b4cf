"""Steps at which the data is extreme, and how much larger their shocks are taken to be."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.priors.scales import column_scales

# The quartiles of a normal distribution lie this many standard deviations apart.
QUARTILE_SPAN = 1.349
# A step is extreme if its standardised cells have a root mean square above this.
EXTREME = 3.0


def robust_moments(cells: Any) -> Array:
    """Each column's median, and its spread by its quartiles unless those coincide."""
    cells = jnp.reshape(cells, (-1, cells.shape[-1]))
    low, middle, high = jnp.nan_to_num(jnp.nanquantile(cells, np.array([0.25, 0.5, 0.75]), axis=0))
    spread = jnp.where(high > low, (high - low) / QUARTILE_SPAN, column_scales(cells))
    return jnp.stack([middle, spread])


def shock_scales(standardized: Array) -> Array:
    """One, but at an extreme step its root mean square, reached gradually from the threshold."""
    count = jnp.maximum((~jnp.isnan(standardized)).sum(-1), 1)
    size = jnp.sqrt(jnp.nansum(standardized**2, -1) / count)
    return jnp.maximum(size - (EXTREME - 1), 1)
