"""A smooth estimate of an approximation's error in the log density, for a sampler to add."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# Beyond so many standard deviations from the draws it levels off, and so leaves the tails proper.
REACH = 4.0
# Products of two coordinates are among the features for up to so many of those.
MOST_PAIRED = 10


class Tilt(NamedTuple):
    """A quadratic in a sampler's unconstrained sites."""

    center: np.ndarray
    scale: np.ndarray
    weights: np.ndarray

    @classmethod
    def fitted(cls, positions: np.ndarray, errors: np.ndarray) -> "Tilt":
        """By least squares, from noisy errors at the draws of a first run."""
        tilt = cls(positions.mean(0), np.maximum(positions.std(0), 1e-300), np.zeros(0))
        features = tilt._features(positions, np)
        design = np.column_stack([features, np.ones(len(features))])
        return tilt._replace(weights=np.linalg.lstsq(design, errors)[0][:-1])

    def __call__(self, position: Any, xp: Any = jnp) -> Any:
        return self._features(position, xp) @ self.weights

    def _features(self, position: Any, xp: Any) -> Any:
        u, size = REACH * xp.tanh((position - self.center) / self.scale / REACH), len(self.center)
        left, right = np.triu_indices(size) if size <= MOST_PAIRED else np.diag_indices(size)
        return xp.concatenate([u, u[..., left] * u[..., right]], -1)
