"""Heavy-tailed errors as a function of normal ones, which can then be correlated with a shock.

Student's quantile function would do, but it has no derivative in its degrees of freedom. The first
term of its expansion in the normal's has, and has an inverse: e² ∝ exp(x² / a) - 1.
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import Transform

# Below this, so many terms of a series stand for a ratio that is 0 / 0 at zero.
NEAR_ZERO, NUM_TERMS = 1e-2, 8
_EXPM1 = [1 / factorial(k + 1) for k in range(NUM_TERMS)]
_LOG1P = [(-1) ** k / (k + 1) for k in range(NUM_TERMS)]


class HeavyTails(Transform):
    """Takes a standard normal to nearly a Student t with `df` > 2 and the sd `scale`."""

    sign = 1

    def __init__(self, df: Any, scale: Any) -> None:
        self.df, self.scale = df, scale

    def _constants(self) -> tuple[Any, Any]:
        """a, which is about df - ½, but 2 where the variance ends; and a E[exp(x² / a) - 1]."""
        a = self.df - 0.5 + 1 / self.df
        return a, a * jnp.expm1(-jnp.log1p(-2 / a) / 2)

    def __call__(self, x: Any) -> Array:
        a, spread = self._constants()
        return self.scale * x * jnp.sqrt(_over_itself(jnp.expm1, _EXPM1, x**2 / a) / spread)

    def _inverse(self, y: Any) -> Array:
        (a, spread), e = self._constants(), y / self.scale
        return e * jnp.sqrt(_over_itself(jnp.log1p, _LOG1P, e**2 * spread / a) * spread)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        a, spread = self._constants()
        ratio = _over_itself(jnp.expm1, _EXPM1, x**2 / a)
        return jnp.log(self.scale) + x**2 / a - jnp.log(ratio * spread) / 2

    def tree_flatten(self) -> tuple:
        return (self.df, self.scale), (("df", "scale"), {})


def _over_itself(function: Callable, terms: list[float], u: Array) -> Array:
    """function(u) / u, with all of its derivatives at zero."""
    is_small, series = u < NEAR_ZERO, jnp.zeros_like(u)
    small, large = jnp.where(is_small, u, 0), jnp.where(is_small, 1, u)
    for term in reversed(terms):
        series = series * small + term
    return jnp.where(is_small, series, function(large) / large)
