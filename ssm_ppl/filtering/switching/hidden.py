"""The forward and backward passes of a hidden Markov chain, for one sequence."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import at_step, leaving
from ssm_ppl.filtering.linalg import UNROLLED, matvec, outer
from ssm_ppl.filtering.recursion import steps

# The log of an impossible event's probability. It is finite, so that gradients are.
NEVER = -1e30


class Hidden(NamedTuple):
    initial: Array  # (M,)
    transition: Array  # (M, M) from row to column, or one into each step
    log_likelihoods: Array  # (T, M)


class Forward(NamedTuple):
    predicted: Array  # (T, M)
    filtered: Array
    log_terms: Array  # log p(y[t] | y[:t])


class Backward(NamedTuple):
    """A posterior, as a chain that runs back from the last step."""

    last: Array  # (M,)
    kernels: Array  # (T, M, M): p(i at t - 1 | j at t), by i and j. Entry 0 is not used.

    def marginals(self) -> Array:
        def step(probs: Array, kernel: Array) -> tuple[Array, Array]:
            return matvec(kernel, probs), probs

        return jax.lax.scan(step, self.last, self.kernels, reverse=True)[1]

    def pairs(self) -> Array:
        """p(i at t - 1, j at t). Over i, each entry sums to that step's marginal."""
        return self.kernels * self.marginals()[:, None, :]

    def draw(self, uniforms: Array) -> Array:
        totals = jnp.cumsum(self.kernels, 1)
        choices = (totals < uniforms[:, None, None] * totals[:, -1:]).sum(1)
        return _trace_back(choose(self.last, uniforms[0]), choices)

    def likeliest(self) -> Array:
        """Viterbi's algorithm."""

        def step(best: Array, kernel: Array) -> tuple[Array, Array]:
            scores = best[:, None] + safe_log(kernel)
            return scores.max(0), scores.argmax(0)

        kernels = self.kernels.at[0].set(1)
        best, choices = jax.lax.scan(step, jnp.zeros_like(self.last), kernels)
        return _trace_back(jnp.argmax(best + safe_log(self.last)), choices)


def _trace_back(last: Array, choices: Array) -> Array:
    def step(now: Array, before: Array) -> tuple[Array, Array]:
        return before[now], now

    return jax.lax.scan(step, last.astype(choices.dtype), choices, reverse=True)[1]


def choose(weights: Array, uniform: Array) -> Array:
    totals = jnp.cumsum(weights, -1)
    return (totals < uniform[..., None] * totals[..., -1:]).sum(-1)


def positive_uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """In (0, 1], so that `choose` never takes a regime of probability zero."""
    return 1 - jax.random.uniform(key, shape)


def safe_log(probs: Array) -> Array:
    return jnp.where(probs == 0, NEVER, jnp.log(jnp.where(probs == 0, 1, probs)))


def share(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def forward(model: Hidden) -> Forward:
    """Each step's likelihoods are scaled by their largest, outside the loop.

    That underflows if the largest belongs to a regime that cannot be reached. A second pass then
    scales them within the regimes that can.
    """
    P, times = leaving(model.transition), steps(len(model.log_likelihoods))

    def scaled(own: Array) -> tuple[Array, Array]:
        top = jax.lax.stop_gradient(jnp.maximum(own.max(-1), NEVER))
        return jnp.exp(own - top[..., None]), top

    def run(likelihoods: Callable[[Array, Array], tuple[Array, Array]]) -> tuple[Array, ...]:
        def step(predicted: Array, t: Array) -> tuple[Array, tuple]:
            own, top = likelihoods(predicted, t)
            filtered = share(predicted * own, total := (predicted * own).sum())
            return matvec(at_step(P, t).T, filtered), (predicted, filtered, top, total)

        return jax.lax.scan(step, model.initial, times)[1]

    def within_reach(predicted: Array, t: Array) -> tuple[Array, Array]:
        return scaled(jnp.where(predicted > 0, at_step(model.log_likelihoods, t, 1), -jnp.inf))

    weights, tops = scaled(model.log_likelihoods)
    found = run(lambda _, t: (at_step(weights, t, 1), at_step(tops, t, 0)))
    is_sound = found[-1].min() > jnp.finfo(weights.dtype).tiny ** 0.25
    predicted, filtered, tops, totals = jax.lax.cond(
        is_sound, lambda: found, lambda: run(within_reach)
    )
    return Forward(predicted, filtered, tops + jnp.log(totals))


def posterior(model: Hidden, run: Forward) -> Backward:
    joint = jnp.roll(run.filtered, 1, 0)[:, :, None] * model.transition
    kernels = share(joint, run.predicted[:, None, :])
    return Backward(run.filtered[-1], kernels.at[0].set(jnp.eye(len(model.initial))))


def _ratios(model: Hidden, run: Forward) -> Array:
    """Each regime's smoothed probability over its predicted one."""
    P = leaving(model.transition)

    def step(later: Array, t: Array) -> tuple[Array, Array]:
        ahead = jnp.where(t == len(gains) - 1, 1, matvec(at_step(P, t), later))
        return (at_step(gains, t, 1) * ahead,) * 2

    gains = share(run.filtered, run.predicted)
    return jax.lax.scan(step, jnp.ones_like(model.initial), steps(len(gains)), reverse=True)[1]


@jax.custom_jvp
def log_likelihood(model: Hidden) -> Array:
    return forward(model).log_terms.sum()


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Hidden], tangents: tuple[Hidden]) -> tuple[Array, Array]:
    (model,), (change,) = primals, tangents
    ratios = _ratios(model, run := forward(model))
    before, after = run.filtered[:-1], ratios[1:]
    # For few regimes, a library's product would cost more than the loops.
    if model.transition.ndim == 2 and len(model.initial) <= UNROLLED:
        slope = (outer(before, after).sum(0) * change.transition).sum()
    elif model.transition.ndim == 2:
        slope = (before.T @ after * change.transition).sum()
    else:
        slope = (outer(before, after) * change.transition[1:]).sum()
    slope += ratios[0] @ change.initial + (run.predicted * ratios * change.log_likelihoods).sum()
    return run.log_terms.sum(), slope


def leave_one_out(model: Hidden) -> Array:
    """log p(y[t] | every other step)."""
    log_P, own = safe_log(leaving(model.transition)), model.log_likelihoods

    def step(later: Array, t: Array) -> tuple[Array, Array]:
        ahead = jnp.where(t == len(own) - 1, 0, jax.nn.logsumexp(at_step(log_P, t) + later, 1))
        return jax.nn.log_softmax(ahead + at_step(own, t, 1)), ahead

    ahead = jax.lax.scan(step, jnp.zeros_like(own[0]), steps(len(own)), reverse=True)[1]
    others = jax.nn.log_softmax(safe_log(forward(model).predicted) + ahead)
    return jax.nn.logsumexp(others + own, 1)


def stationary_probs(transition: Array) -> Array:
    """π (I - P + 1 1ᵀ) = 1ᵀ, which has one solution if the chain has one stationary law."""
    system = (jnp.eye(transition.shape[-1]) - transition + 1).mT
    probs = jnp.maximum(jnp.linalg.solve(system, jnp.ones_like(transition[..., :1]))[..., 0], 0)
    return probs / probs.sum(-1, keepdims=True)
