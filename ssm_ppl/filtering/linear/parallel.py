"""The Kalman filter and smoother as an associative scan, whose depth is log T.

This is Särkkä and García-Fernández's form. A span of steps is summed up by what it says of its last
state given the state z before it, N(A z + b, C), and by its likelihood, exp(ηᵀz - ½ zᵀJz). Adjacent
spans combine associatively: prefixes are the filter, and suffixes carry what smoothing adds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, Gaussian, leaving
from ssm_ppl.filtering.linalg import matvec, symmetrize
from ssm_ppl.filtering.linear.backward import Adjoints
from ssm_ppl.filtering.linear.forward import Filtered, Update, condition, retained
from ssm_ppl.filtering.recursion import Schedule


class Span(NamedTuple):
    A: Array
    b: Array
    C: Array
    eta: Array
    J: Array


def _join(first: Span, second: Span) -> Span:
    bridge = jnp.linalg.inv(jnp.eye(first.b.shape[-1], dtype=first.b.dtype) + first.C @ second.J)
    forward, backward = second.A @ bridge, (bridge @ first.A).mT
    return Span(
        forward @ first.A,
        matvec(forward, first.b + matvec(first.C, second.eta)) + second.b,
        symmetrize(forward @ first.C @ second.A.mT) + second.C,
        matvec(backward, second.eta - matvec(second.J, first.b)) + first.eta,
        symmetrize(backward @ second.J @ first.A) + first.J,
    )


def _per_step(chain: Chain, factors: Factors) -> tuple[Array, ...]:
    """A, b, Q, H and R at every step. The start is a transition that forgets its past."""

    def spread(array: Array, ndim: int = 2) -> Array:
        return jnp.broadcast_to(array, (len(factors.values), *array.shape[-ndim:]))

    return (
        spread(chain.transition).at[0].set(0),
        spread(chain.bias, 1).at[0].set(chain.initial_mean),
        spread(chain.noise_cov).at[0].set(chain.initial_cov),
        spread(factors.loadings),
        spread(factors.noise_cov),
    )


def _observe(belief: Gaussian, H: Array, R: Array, x: Array) -> tuple[Update, Filtered]:
    update, _ = condition(belief.cov, H, R)
    w = update.decorrelator @ (x - H @ belief.mean)
    return update, Filtered(belief.mean + update.gain @ w, w)


def filter_in_parallel(chain: Chain, factors: Factors) -> tuple[Schedule[Update], Filtered]:
    """What `filter_covariances` and `filter_means` give. H Q Hᵀ + R must not be singular."""
    A, b, Q, H, R = _per_step(chain, factors)

    def one_step(A: Array, b: Array, Q: Array, H: Array, R: Array, x: Array) -> Span:
        update, filtered = _observe(Gaussian(b, Q), H, R, x)
        seen = update.decorrelator @ H @ A
        J = (seen.T / update.variances) @ seen
        return Span(
            retained(update, H) @ A,
            filtered.means,
            update.cov,
            seen.T @ (filtered.innovations / update.variances),
            J,
        )

    prefixes = jax.lax.associative_scan(_join, jax.vmap(one_step)(A, b, Q, H, R, factors.values))
    means, covs = jnp.roll(prefixes.b, 1, axis=0), jnp.roll(prefixes.C, 1, axis=0)
    predicted = Gaussian(matvec(A, means) + b, A @ covs @ A.mT + Q)
    updates, filtered = jax.vmap(_observe)(predicted, H, R, factors.values)
    return Schedule(updates, None), filtered


def adjoints_in_parallel(
    chain: Chain, factors: Factors, updates: Update, filtered: Filtered
) -> tuple[Adjoints, Array]:
    """What `smooth_means` gives, and N[t]. Both recursions are affine, so their steps compose."""
    A, _, _, H, _ = _per_step(chain, factors)
    A, EH = leaving(A), updates.decorrelator @ H

    def compose(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        M, r, N = earlier
        return M @ later[0], matvec(M, later[1]) + r, M @ later[2] @ M.mT + N

    own = (EH.mT / updates.variances[:, None]) @ EH
    scaled = filtered.innovations / updates.variances
    steps = (A @ jax.vmap(retained)(updates, H)).mT, matvec(EH.mT, scaled), own
    _, r, N = jax.lax.associative_scan(compose, steps, reverse=True)
    ahead = matvec(A.mT, leaving(r, 1))
    smoothing_errors = matvec(updates.decorrelator.mT, scaled - matvec(updates.gain.mT, ahead))
    return Adjoints(filtered.means + matvec(updates.cov, ahead), r, smoothing_errors), symmetrize(N)


def smooth_in_parallel(chain: Chain, factors: Factors) -> Gaussian:
    """Unlike `smoother.smooth`, this loses the first steps' variances to a very vague start."""
    updates, filtered = filter_in_parallel(chain, factors)
    adjoints, N = adjoints_in_parallel(chain, factors, updates.entries, filtered)
    moved = leaving(chain.transition) @ updates.entries.cov
    return Gaussian(adjoints.means, symmetrize(updates.entries.cov - moved.mT @ leaving(N) @ moved))
