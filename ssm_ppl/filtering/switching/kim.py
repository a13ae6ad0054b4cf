"""Kim's filter, which keeps one Gaussian for each history of the last few regimes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, Gaussian
from ssm_ppl.filtering.linalg import matvec, outer, sandwich
from ssm_ppl.filtering.linear.forward import condition
from ssm_ppl.filtering.switching.hidden import NEVER, Backward

# A belief and one step's data, to the belief afterwards and the log density of that data.
Observe = Callable[[Gaussian, Any], tuple[Gaussian, Array]]


class Move(NamedTuple):
    """z[t] = A z[t-1] + b + N(0, Q). The start is a move with A = 0."""

    transition: Array
    bias: Array
    noise_cov: Array

    def __call__(self, belief: Gaussian) -> Gaussian:
        A, b, Q = self
        return Gaussian(matvec(A, belief.mean) + b, sandwich(A, belief.cov) + Q)


class DataFactor(NamedTuple):
    """Gaussian data, as the factor N(values; loadings z, noise_cov)."""

    loadings: Array
    noise_cov: Array
    values: Array


class Step(NamedTuple):
    """Every array leads with the axes of time and of the regime that is entered."""

    move: Move
    data: Any
    log_weights: Array  # the density of whatever does not depend on the state
    log_probs: Array  # of the transition, by the regime that is left; at step 0, of the start


class Run(NamedTuple):
    """History h ends in the regime h mod M. Each array leads with time."""

    predicted: Gaussian  # by the history before, and the regime now
    predicted_probs: Array
    filtered: Gaussian  # by history
    filtered_probs: Array
    log_terms: Array
    backward: Backward  # over histories


def moves_of(chain: Chain, num_steps: int) -> Move:
    own, size = (chain.transition, chain.bias, chain.noise_cov), len(chain.initial_mean)
    first = jnp.zeros((size, size)), chain.initial_mean, chain.initial_cov
    pairs = zip(own, first, strict=True)
    return Move(*(jnp.broadcast_to(x, (num_steps, *y.shape)).at[0].set(y) for x, y in pairs))


def data_factor_of(factors: Factors) -> DataFactor:
    matrices, length = (factors.loadings, factors.noise_cov), len(factors.values)
    H, R = (jnp.broadcast_to(x, (length, *x.shape[-2:])) for x in matrices)
    return DataFactor(H, R, factors.values)


def observe_gaussian(belief: Gaussian, seen: DataFactor) -> tuple[Gaussian, Array]:
    """The density lacks its constant, -½ log 2π for each row."""
    (E, variances, gain, cov), _ = condition(belief.cov, seen.loadings, seen.noise_cov)
    innovation = matvec(E, seen.values - matvec(seen.loadings, belief.mean))
    log_density = -(jnp.log(variances) + innovation**2 / variances).sum() / 2
    return Gaussian(belief.mean + matvec(gain, innovation), cov), log_density


def branch(belief: Gaussian, step: Step, observe: Observe) -> tuple[Gaussian, Gaussian, Array]:
    """For each next regime: the predicted belief, the updated one, and the data's log density."""
    predicted = jax.vmap(lambda move: move(belief))(step.move)
    updated, log_densities = jax.vmap(observe)(predicted, step.data)
    return predicted, updated, log_densities + step.log_weights


def blank(steps: Step, *leading: int) -> Gaussian:
    """A belief before the first step, which that step ignores."""
    shape = (*leading, steps.move.bias.shape[-1])
    return Gaussian(jnp.zeros(shape), jnp.zeros(shape + shape[-1:]))


def collapse(shares: Array, beliefs: Gaussian) -> Gaussian:
    """The moments of a mixture along the first axis."""
    mean = (shares[..., None] * beliefs.mean).sum(0)
    gaps = beliefs.mean - mean
    return Gaussian(mean, (shares[..., None, None] * (beliefs.cov + outer(gaps, gaps))).sum(0))


def kim_filter(
    steps: Step, observe: Observe, memory: int, state_weights: Array | None = None
) -> Run:
    """With `state_weights`, the transitions' log odds gain their product with each mean."""
    count = steps.log_weights.shape[1]
    num_histories = count**memory

    def advance(carry: tuple[Gaussian, Array], step: Step) -> tuple[tuple, tuple]:
        beliefs, log_probs = carry
        predicted, updated, log_densities = jax.vmap(lambda x: branch(x, step, observe))(beliefs)
        leaving = jnp.tile(step.log_probs.T, (num_histories // count, 1))
        if state_weights is not None:
            leaving = jax.nn.log_softmax(leaving + beliefs.mean @ state_weights.T)
        before = log_probs[:, None] + leaving
        # The oldest regime of each history comes first, and is summed out.
        joint, updated = jax.tree.map(
            lambda x: x.reshape(count, num_histories, *x.shape[2:]),
            (jnp.maximum(before + log_densities, NEVER), updated),
        )
        top = jax.lax.stop_gradient(joint.max(0))
        totals = (weights := jnp.exp(joint - top)).sum(0)
        shares, after = weights / totals, top + jnp.log(totals)
        beliefs, log_term = collapse(shares, updated), jax.nn.logsumexp(after)
        return (beliefs, after - log_term), (predicted, before, beliefs, after, log_term, shares)

    start = blank(steps, num_histories), jnp.full(num_histories, -memory * jnp.log(count))
    predicted, before, beliefs, after, log_terms, shares = jax.lax.scan(advance, start, steps)[1]
    rest = num_histories // count
    follows = jnp.arange(rest)[:, None] == jnp.arange(num_histories) // count
    kernels = (shares[:, :, None, :] * follows).reshape(-1, num_histories, num_histories)
    probs = jax.nn.softmax(after)
    log_terms = jnp.where(log_terms <= NEVER / 2, -jnp.inf, log_terms)
    return Run(predicted, jnp.exp(before), beliefs, probs, log_terms, Backward(probs[-1], kernels))
