"""A chain before any data: its moments and its stationary covariance."""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Gaussian, at_step, leaving
from ssm_ppl.filtering.linalg import matmul, matvec, sandwich, symmetrize
from ssm_ppl.filtering.recursion import steps

# 2⁴⁰ terms of the series sum any spectral radius up to 1 - 1e-10.
DOUBLINGS = 40


def prior_moments(chain: Chain, num_steps: int) -> Gaussian:
    A, b, Q = leaving(chain.transition), leaving(chain.bias, 1), leaving(chain.noise_cov)

    def step(belief: Gaussian, t: Array) -> tuple[Gaussian, Gaussian]:
        mean = matvec(at_step(A, t), belief.mean) + at_step(b, t, 1)
        return Gaussian(mean, sandwich(at_step(A, t), belief.cov) + at_step(Q, t)), belief

    return jax.lax.scan(step, Gaussian(chain.initial_mean, chain.initial_cov), steps(num_steps))[1]


def is_stable(transition: Array) -> Array:
    """Whether the powers of the matrix die out."""
    start = jax.lax.stop_gradient(transition)
    if start.shape[-1] == 1:
        return jnp.abs(start[..., 0, 0]) < 1e-10 ** (0.5**DOUBLINGS)
    power = jax.lax.fori_loop(0, DOUBLINGS, lambda _, power: matmul(power, power), start)
    return jnp.all(jnp.abs(power) < 1e-10, axis=(-2, -1))


def stationary_cov(transition: Array, noise_cov: Array) -> Array:
    """P = A P Aᵀ + Q for a stable A, by doubling the series Q + A Q Aᵀ + A² Q A²ᵀ + ..."""
    if transition.shape[-1] == 1:
        return noise_cov / ((1 - transition) * (1 + transition))

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, total = state
        return matmul(power, power), total + sandwich(power, total)

    start = tuple(jnp.broadcast_arrays(transition, noise_cov))
    return symmetrize(jax.lax.fori_loop(0, DOUBLINGS, double, start)[1])
