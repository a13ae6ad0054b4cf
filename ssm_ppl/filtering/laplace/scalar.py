"""Laplace's method for a path with one state.

Such a step is a few operations that each wait for the last, so the core's square roots and separate
passes would double its time. Scalars also commute and cannot cancel, which leaves, with S = 1 + JP,

    m ← A (m + P h) / S + b      P ← A² P / S + Q      and backward      r ← (A r + h - J m) / S.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, at_step, leaving
from ssm_ppl.filtering.linear.observations import to_ndim
from ssm_ppl.filtering.recursion import steps


class ScalarRun(NamedTuple):
    """Each field is shaped (T, 1)."""

    means: Array  # smoothed
    adjoints: Array  # r
    predicted_variances: Array  # P
    gains: Array  # S, by which a step's factor divides the variance


def smooth_scalar(chain: Chain, precision: Array, shift: Array) -> ScalarRun:
    """The path under exp(hz - ½ Jz²)."""
    J, h, times = precision[:, 0], shift, steps(len(shift))
    A = leaving(chain.transition)[..., 0]
    b = leaving(chain.bias, 1)
    Q = leaving(chain.noise_cov)[..., 0]

    def advance(belief: tuple[Array, Array], t: Array) -> tuple[tuple, tuple]:
        (m, P), (a, offset, q, j, potential) = belief, (at_step(x, t, 1) for x in (A, b, Q, J, h))
        S = 1 + j * P
        return (a * (m + P * potential) / S + offset, a * a * P / S + q), belief

    m, P = jax.lax.scan(advance, (chain.initial_mean, chain.initial_cov[0]), times)[1]
    S = 1 + J * P
    r = _accumulate(A / S, (h - J * m) / S, reverse=True)
    return ScalarRun(m + P * r, r, P, S)


def _accumulate(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """x ← factor x + term, from zero."""

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (inputs[0] * x + inputs[1],) * 2

    return jax.lax.scan(step, jnp.zeros_like(terms[0]), (factors, terms), reverse=reverse)[1]


def solve_scalar(chain: Chain, precision: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The smoothed path z, its pulls h - Jz, and whether it is a maximum."""
    means, r, _, S = smooth_scalar(chain, precision, shift)
    return means, r - leaving(chain.transition)[..., 0] * leaving(r, 1), (S > 0).all()


def scalar_spread(chain: Chain, precision: Array, run: ScalarRun) -> tuple[Array, Array]:
    """The smoothed variances, and the curvatures N of `backward`."""
    A, (_, _, P, S) = leaving(chain.transition)[..., 0], run
    N = _accumulate((A / S) ** 2, precision[:, 0] / S, reverse=True)
    return P / S - (A * P / S) ** 2 * leaving(N, 1), N


def scalar_score(
    chain: Chain, precision: Array, run: ScalarRun, N: Array, tilt: Array
) -> tuple[Chain, Array]:
    """The gradient of the log normaliser plus tiltᵀẑ in the chain, and how the tilt moves ẑ."""
    A, J, (z, r, P, S) = leaving(chain.transition)[..., 0], precision[:, 0], run
    m = _earlier(_accumulate(A / S, A * P * tilt / S))
    extra = _accumulate(A / S, (tilt - J * m) / S, reverse=True)
    response, in_bias, in_noise = m + P * extra, r + extra, (r * r - N) / 2 + r * extra
    in_transition = in_bias * _earlier(z) + r * _earlier(response) - N * _earlier(A * P / S)
    gradient = chain._replace(
        initial_mean=in_bias[0],
        initial_cov=in_noise[:1],
        transition=to_ndim(in_transition[..., None], chain.transition.ndim),
        bias=to_ndim(in_bias.at[0].set(0), chain.bias.ndim),
        noise_cov=to_ndim(in_noise.at[0].set(0)[..., None], chain.noise_cov.ndim),
    )
    return gradient, response


def _earlier(array: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(array[:1]), array[:-1]])
