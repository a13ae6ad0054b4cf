"""A Matérn process of unit variance as a Markov chain, exact over any gap.

With λ = √(2 order) / length, the state is the function and its derivatives in units of 1 / λ. Its
drift is N - I for a nilpotent N, so the transition over a gap τ = λ dt is e^-τ times a polynomial.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc

ORDERS = 0.5, 1.5, 2.5
# At this gap, in units of 1 / λ, nothing is remembered.
FORGOTTEN = 700.0


def num_states(order: float) -> int:
    return int(order + 0.5)


@cache
def _series(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The transition's term for each power of τ; and the noise's, for each incomplete gamma."""
    drift = np.eye(size, k=1)
    drift[-1] = [-comb(size, j) for j in range(size)]
    powers = [np.linalg.matrix_power(drift + np.eye(size), j) / factorial(j) for j in range(size)]
    noise = np.zeros((2 * size - 1, size, size))
    for i, j in np.ndindex(size, size):
        noise[i + j] += (
            np.outer(powers[i][:, -1], powers[j][:, -1]) * factorial(i + j) / 2 ** (i + j)
        )
    return np.array(powers), noise / noise.sum(0)[0, 0]


def stationary_cov(order: float) -> np.ndarray:
    return _series(num_states(order))[1].sum(0)


def step(order: float, gaps: Any) -> tuple[Array, Array]:
    """The transition and the noise over gaps in units of the length scale, which may be zero.

    The noise is its own integral, and not P - A P Aᵀ, which cancels over a short gap.
    """
    powers, noise = _series(num_states(order))
    scaled = jnp.minimum((2 * order) ** 0.5 * jnp.asarray(gaps), FORGOTTEN)
    terms = sum(scaled[..., None, None] ** j * x for j, x in enumerate(powers))
    is_step, shapes = scaled[..., None] > 0, np.arange(1.0, len(noise) + 1)
    shares = is_step * gammainc(shapes, 2 * jnp.where(is_step, scaled[..., None], 1))
    return jnp.exp(-scaled)[..., None, None] * terms, jnp.tensordot(shares, noise, 1)
