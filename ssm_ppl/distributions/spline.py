"""The monotone rational-quadratic spline of Durkan et al. (2019), one for each channel."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import Transform


class SplineTransform(Transform):
    """Passes through (inner, outer) with the given slopes, and goes on straight beyond the ends.

    Each argument is shaped (channel, knot).
    """

    sign = 1

    def __init__(self, inner: Array, outer: Array, slopes: Array) -> None:
        self.inner, self.outer, self.slopes = inner, outer, slopes

    def _bin(self, knots: Array, value: Array) -> tuple[Array, Array, list[Array]]:
        """The value within the knots, its excess beyond them, and the numbers of its bin."""
        within = jnp.where(
            value < knots[:, 0], knots[:, 0], jnp.where(value > knots[:, -1], knots[:, -1], value)
        )
        index, channel = (within[..., None] >= knots[:, 1:-1]).sum(-1), jnp.arange(len(knots))
        x, y, left = (table[channel, index] for table in (self.inner, self.outer, self.slopes))
        x_end, y_end, right = (
            table[channel, index + 1] for table in (self.inner, self.outer, self.slopes)
        )
        return within, value - within, [x, x_end - x, y, y_end - y, left, right]

    def _forward(self, value: Array) -> tuple[Array, Array]:
        within, excess, (x, width, y, height, left, right) = self._bin(self.inner, value)
        u, secant = (within - x) / width, height / width
        mixed = u * (1 - u)
        divisor = secant + (left + right - 2 * secant) * mixed
        slope = secant**2 * (right * u**2 + 2 * secant * mixed + left * (1 - u) ** 2) / divisor**2
        return y + height * (secant * u**2 + left * mixed) / divisor + slope * excess, slope

    def __call__(self, x: Any) -> Array:
        return self._forward(x)[0]

    def _inverse(self, value: Any) -> Array:
        within, excess, (x, width, y, height, left, right) = self._bin(self.outer, value)
        rise, secant = (within - y) / height, height / width
        b = left - rise * (left + right - 2 * secant)
        u = 2 * secant * rise / (b + jnp.sqrt(b**2 + 4 * (secant - b) * secant * rise))
        return x + u * width + excess / jnp.where(excess < 0, left, right)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.log(self._forward(x)[1])

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.inner, self.outer, self.slopes), (("inner", "outer", "slopes"), {})
