"""Channels that are angles in radians, and so the same after any number of turns."""

from math import tau
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

Angles = tuple[int, ...]  # indices along the last axis


def nearest_turn(values: Any, reference: Any, angles: Angles) -> Any:
    """The values, with each angle turned to within π of the reference. NumPy arrays stay so."""
    if not angles:
        return values
    gap = values - reference
    xp = jnp if isinstance(gap, Array) else np
    is_angle = np.isin(np.arange(np.shape(gap)[-1]), angles)
    return values - tau * xp.where(is_angle, xp.round(gap / tau), 0)


def gathered(points: Array, angles: Angles) -> Array:
    """Points along the first axis, with their angles on one side of the cut."""
    if not angles:
        return points
    return nearest_turn(points, jnp.arctan2(jnp.sin(points).sum(0), jnp.cos(points).sum(0)), angles)
