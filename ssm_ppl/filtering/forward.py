"""The Kalman filter, as a pass over covariances and then a pass over means.

With S = H P Hᵀ + R factored as E S Eᵀ = diag(d), the innovations w = E (x - H m) are independent
with variances d, and the update is m + G w with G = P Hᵀ Eᵀ / d. Neither Q nor P is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, at_step, leaving
from ssm_ppl.filtering.linalg import decorrelate, matmul, matvec, sandwich, symmetrize
from ssm_ppl.filtering.recursion import Schedule, has_settled, run_forward, steps


class Update(NamedTuple):
    """What conditioning on one factor does, apart from the data."""

    decorrelator: Array  # E
    variances: Array  # d
    gain: Array  # G
    cov: Array  # of the state, afterwards


class Filtered(NamedTuple):
    means: Array  # (T, K)
    innovations: Array  # (T, M), w
    scaled_innovations: Array  # (T, M), w / d


def condition(cov: Array, H: Array, R: Array, *, definite: bool = True) -> tuple[Update, Array]:
    """The update of a state with covariance `cov` by x = H z + N(0, R), and the covariance of x."""
    cross = matmul(H, cov)
    S = matmul(cross, H.T) + R
    E, d = decorrelate(S, definite=definite)
    decorrelated = matmul(E, cross)
    G = decorrelated.T / d
    rough = cov - matmul(G, decorrelated)
    # Joseph's form, as a correction that is zero but for the rounding in that difference.
    kalman_gain = matmul(G, E)
    error = matmul(rough, H.T) - matmul(kalman_gain, R)
    return Update(E, d, G, symmetrize(rough - matmul(error, kalman_gain.T))), S


def filter_covariances(chain: Chain, factors: Factors, *, settle: bool = True) -> Schedule[Update]:
    A, Q = leaving(chain.transition), leaving(chain.noise_cov)
    H, R = factors.loadings, factors.noise_cov

    def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Update]:
        update, S = condition(carry[0], at_step(H, t), at_step(R, t), definite=factors.definite)
        # S rides along for the stopping test: a huge unobserved variance can hide its change in P.
        return (sandwich(at_step(A, t), update.cov) + at_step(Q, t), S), update

    constant = all(matrix.ndim == 2 for matrix in (A, Q, H, R))
    start = (chain.initial_cov, jnp.zeros(R.shape[-2:], R.dtype))
    num_steps = len(factors.values)

    def settled(before: tuple, after: tuple, _: Array) -> Array:
        return has_settled(before, after, num_steps)

    return run_forward(step, start, num_steps, settled if settle and constant else None)


def filter_means(chain: Chain, factors: Factors, updates: Schedule[Update]) -> Filtered:
    A, b = leaving(chain.transition), leaving(chain.bias, 1)

    def step(predicted: Array, t: Array) -> tuple[Array, Filtered]:
        E, d, G, _ = updates.at(t)
        error = at_step(factors.values, t, 1) - matvec(at_step(factors.loadings, t), predicted)
        w = matvec(E, error)
        mean = predicted + matvec(G, w)
        return matvec(at_step(A, t), mean) + at_step(b, t, 1), Filtered(mean, w, w / d)

    return jax.lax.scan(step, chain.initial_mean, steps(len(factors.values)))[1]


def factor_terms(updates: Schedule[Update], filtered: Filtered) -> Array:
    """log p(x[t] | earlier x) for each step, without the constant -½ M log 2π."""
    squares = (filtered.innovations * filtered.scaled_innovations).sum(-1)
    return -0.5 * (_log_dets(updates) + squares)


def factor_total(updates: Schedule[Update], filtered: Filtered) -> Array:
    """The sum of `factor_terms`, in fewer passes over the data."""
    return -0.5 * (
        _log_dets(updates).sum() + jnp.vdot(filtered.innovations, filtered.scaled_innovations)
    )


def _log_dets(updates: Schedule[Update]) -> Array:
    log_dets = jnp.log(jnp.abs(updates.entries.variances)).sum(-1)
    return Schedule(log_dets, updates.settled).in_full()
