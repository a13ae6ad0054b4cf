"""Skewed errors as a function of symmetric ones: Jones and Pewsey's sinh(asinh(u) + skew)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import Transform

# For an average over a standard normal. On √(1 + u²) the trapezoid rule errs by under 1e-10, where
# the Gauss-Hermite rule of `gaussian_average` errs by up to 2e-5.
_NODES = np.linspace(-9, 9, 73)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Skew(Transform):
    """Takes symmetric errors u of variance one to skewed ones of mean zero and the sd `scale`.

    The right tail grows by exp(2 skew) against the left. `mean_root` is that of √(1 + u²).
    """

    sign = 1

    def __init__(self, skew: Any, scale: Any, mean_root: Any) -> None:
        self.skew, self.scale, self.mean_root = skew, scale, mean_root

    def _moments(self) -> tuple[Array, Array]:
        """The mean and sd of u cosh(skew) + √(1 + u²) sinh(skew), whose terms are uncorrelated."""
        weight = jnp.sinh(self.skew)
        return weight * self.mean_root, jnp.sqrt(1 + weight**2 * (3 - self.mean_root**2))

    def __call__(self, x: Any) -> Array:
        mean, sd = self._moments()
        return self.scale * (_skewed(x, self.skew) - mean) / sd

    def _inverse(self, y: Any) -> Array:
        mean, sd = self._moments()
        return _skewed(mean + sd * y / self.scale, -self.skew)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        slope = jnp.cosh(self.skew) + jnp.sinh(self.skew) * x / jnp.sqrt(1 + x**2)
        return jnp.log(self.scale * slope / self._moments()[1])

    def tree_flatten(self) -> tuple:
        return (self.skew, self.scale, self.mean_root), (("skew", "scale", "mean_root"), {})


def _skewed(u: Any, skew: Any) -> Array:
    return u * jnp.cosh(skew) + jnp.sqrt(1 + u**2) * jnp.sinh(skew)


def mean_root(symmetric: Callable) -> Array:
    """Of √(1 + u²), where u is that function of a standard normal."""
    return jnp.sqrt(1 + symmetric(_NODES) ** 2) @ _WEIGHTS
