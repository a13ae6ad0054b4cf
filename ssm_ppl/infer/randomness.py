"""Random numbers for a sweep, cut from a few large draws.

On a CPU, XLA spends 0.3 s compiling each call to JAX's generator and 1.7 s on each gamma sampler,
and a sweep needs dozens.
"""

from math import prod

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from ssm_ppl.filtering.linalg import computed_once

BLOCK = 2048
# Each try succeeds with probability above 0.95, so all fail less than once in 10¹³.
GAMMA_TRIES = 10


class Randomness:
    """Hands out each number once. Draw outside `scan` and `cond`, and pass the result in."""

    def __init__(self, key: Array) -> None:
        self._key, self._refills, self._normals = key, 0, jnp.zeros(0)

    def normal(self, shape: tuple[int, ...]) -> Array:
        size = prod(shape)
        if size > len(self._normals):
            key, self._refills = jax.random.fold_in(self._key, self._refills), self._refills + 1
            # Left alone, XLA would repeat the generator's last steps in each use of the numbers.
            self._normals = computed_once(jax.random.normal(key, (size + BLOCK,)))
        drawn, self._normals = self._normals[:size], self._normals[size:]
        return drawn.reshape(shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return erfc(self.normal(shape) / 2**0.5) / 2

    def log_gamma(self, concentration: Array) -> Array:
        """The log of a gamma draw with unit rate, by Marsaglia and Tsang's rejection."""
        shape = jnp.shape(concentration)
        is_small = concentration < 1
        d = concentration + is_small - 1 / 3
        x = self.normal((GAMMA_TRIES, *shape))
        log_u = computed_once(jnp.log(self.uniform((GAMMA_TRIES + 1, *shape))))
        root = 1 + x / jnp.sqrt(9 * d)
        log_v = 3 * jnp.log(jnp.where(root > 0, root, 1))
        accepted = (root > 0) & (log_u[1:] < x**2 / 2 + d * (1 - root**3 + log_v))
        first = accepted & (jnp.cumsum(accepted, axis=0) == 1)
        return jnp.log(d) + (first * log_v).sum(0) + is_small * log_u[0] / concentration

    def gamma(self, concentration: Array, rate: Array | float) -> Array:
        """Kept above zero, to which half of the draws of Gamma(1e-3) would underflow."""
        drawn = jnp.exp(self.log_gamma(concentration)) / rate
        return jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny ** 0.25)

    def beta(self, ones: Array, zeros: Array) -> Array:
        logs = self.log_gamma(jnp.stack(jnp.broadcast_arrays(ones, zeros)))
        return jax.nn.sigmoid(logs[0] - logs[1])
