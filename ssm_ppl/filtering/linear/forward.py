"""The Kalman filter, as a pass over covariances and then a pass over means.

With S = H P Hᵀ + R factored as E S Eᵀ = diag(d), the innovations w = E (x - H m) are independent
with variances d, and the update is m + G w with G = P Hᵀ Eᵀ / d. Neither Q nor P is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, Gaussian, at_step, leaving
from ssm_ppl.filtering.linalg import decorrelate, matmul, matvec, sandwich, symmetrize
from ssm_ppl.filtering.linear.transitions import transitions_of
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


def condition(cov: Array, H: Array, R: Array, *, definite: bool = True) -> tuple[Update, Array]:
    """The update of a state with covariance `cov` by x = H z + N(0, R), and the covariance of x."""
    if H.shape == (1, 1):
        return _condition_scalar(cov, H, R)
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


def _condition_scalar(cov: Array, H: Array, R: Array) -> tuple[Update, Array]:
    """For one state and one factor, a quotient gives the variance with nothing to cancel."""
    S = H * H * cov + R
    return Update(jnp.ones_like(S), S[0], H * cov / S, R * cov / S), S


def retained(update: Update, H: Array) -> Array:
    """L = I - G E H, the share of a predicted mean that survives the update."""
    removed = matmul(update.gain, matmul(update.decorrelator, H))
    return jnp.eye(len(removed), dtype=H.dtype) - removed


def filter_covariances(chain: Chain, factors: Factors, *, settle: bool = True) -> Schedule[Update]:
    A, Q = transitions_of(chain), leaving(chain.noise_cov)
    H, R = factors.loadings, factors.noise_cov

    def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Update]:
        update, S = condition(carry[0], at_step(H, t), at_step(R, t), definite=factors.definite)
        # S rides along for the stopping test: a huge unobserved variance can hide its change in P.
        return (A.push(t, update.cov) + at_step(Q, t), S), update

    constant = all(matrix.ndim == 2 for matrix in (A.matrix, Q, H, R))
    start = (chain.initial_cov, jnp.zeros(R.shape[-2:], R.dtype))
    num_steps = len(factors.values)

    def settled(before: tuple, after: tuple, _: Array) -> Array:
        return has_settled(before, after, num_steps)

    return run_forward(step, start, num_steps, settled if settle and constant else None)


def filter_means(chain: Chain, factors: Factors, updates: Schedule[Update]) -> Filtered:
    A, b = leaving(chain.transition), leaving(chain.bias, 1)

    def step(predicted: Array, t: Array) -> tuple[Array, Filtered]:
        E, _, G, _ = update = updates.at(t)
        H, x = at_step(factors.loadings, t), at_step(factors.values, t, 1)
        w = matvec(E, x - matvec(H, predicted))
        mean = predicted + matvec(G, w)
        if len(mean) > 1:
            return matvec(at_step(A, t), mean) + at_step(b, t, 1), Filtered(mean, w)
        # With one state the time goes in waiting for the last step, so only one product needs it.
        fresh = matvec(at_step(A, t), matvec(G, matvec(E, x))) + at_step(b, t, 1)
        carried = matvec(matmul(at_step(A, t), retained(update, H)), predicted)
        return carried + fresh, Filtered(mean, w)

    return jax.lax.scan(step, chain.initial_mean, steps(len(factors.values)))[1]


def one_step_on(chain: Chain, filtered: Gaussian) -> Gaussian:
    """z[t] given the factors before t."""
    mean, cov = (jnp.roll(moment, 1, axis=0) for moment in filtered)
    return Gaussian(
        (matvec(chain.transition, mean) + chain.bias).at[0].set(chain.initial_mean),
        (sandwich(chain.transition, cov) + chain.noise_cov).at[0].set(chain.initial_cov),
    )


def factor_cells(updates: Schedule[Update], filtered: Filtered) -> Array:
    """The log density of each innovation, without the constant -½ log 2π.

    Those of step t sum to log p(x[t] | earlier x).
    """
    variances = updates.entries.variances
    scales = Schedule((jnp.log(jnp.abs(variances)), 1 / variances), updates.settled)
    log_variances, precisions = scales.in_full()
    return -0.5 * (log_variances + filtered.innovations**2 * precisions)
