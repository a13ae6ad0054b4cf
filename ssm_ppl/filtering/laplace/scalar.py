"""Newton's step for a path with one state.

Such a step is a few operations that each wait for the last, so the core's square roots and separate
passes would double its time. Scalars also commute and cannot cancel, which leaves, with S = 1 + JP,

    m ← A (m + P h) / S + b      P ← A² P / S + Q      and backward      r ← (A r + h - J m) / S.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, at_step, leaving
from ssm_ppl.filtering.recursion import steps


def solve_scalar(chain: Chain, precision: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The smoothed path z under exp(hz - ½ Jz²), its pulls h - Jz, and whether it is a maximum."""
    J, h, times = precision[:, 0], shift, steps(len(shift))
    A = leaving(chain.transition)[..., 0]
    b = leaving(chain.bias, 1)
    Q = leaving(chain.noise_cov)[..., 0]

    def advance(belief: tuple[Array, Array], t: Array) -> tuple[tuple, tuple]:
        (m, P), (a, offset, q, j, potential) = belief, (at_step(x, t, 1) for x in (A, b, Q, J, h))
        S = 1 + j * P
        return (a * (m + P * potential) / S + offset, a * a * P / S + q), belief

    def retreat(r: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (inputs[0] * r + inputs[1],) * 2

    m, P = jax.lax.scan(advance, (chain.initial_mean, chain.initial_cov[0]), times)[1]
    S = 1 + J * P
    r = jax.lax.scan(retreat, jnp.zeros_like(m[0]), (A / S, (h - J * m) / S), reverse=True)[1]
    return m + P * r, r - A * leaving(r, 1), (S > 0).all()
