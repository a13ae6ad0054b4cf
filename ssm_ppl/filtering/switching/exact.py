"""Exact Monte Carlo over the regimes alone, with a Gaussian path integrated out."""

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Gaussian, factors_from_information, leaving
from ssm_ppl.filtering.linalg import matmul, matvec, psd_root, sandwich
from ssm_ppl.filtering.linear.forward import condition, retained
from ssm_ppl.filtering.switching.hidden import choose
from ssm_ppl.filtering.switching.kim import DataFactor, Move, Step, blank, branch, observe_gaussian

THRESHOLD_ROUNDS = 6


def particle_log_likelihood(steps: Step, uniforms: Array, count: int) -> Array:
    """The log of an unbiased estimate, by Fearnhead and Clifford's filter.

    Each particle branches into every regime. Heavy branches all survive, and no branch does twice,
    so the estimate is exact while they all fit.
    """
    num_regimes = steps.log_weights.shape[1]

    def advance(carry: tuple, inputs: tuple[Step, Array]) -> tuple[tuple, Array]:
        (beliefs, regimes, log_weights), (step, uniform) = carry, inputs
        _, updated, gains = jax.vmap(lambda x: branch(x, step, observe_gaussian))(beliefs)
        joint = (log_weights[:, None] + step.log_probs.T[regimes] + gains).ravel()
        weights = jnp.exp(joint - (log_term := jax.nn.logsumexp(joint)))
        chances = _survival(weights, count)
        chosen = jnp.searchsorted(jnp.cumsum(chances), uniform + jnp.arange(count), side="right")
        is_filled, chosen = chosen < len(joint), jnp.minimum(chosen, len(joint) - 1)
        log_weights = jnp.where(is_filled, jnp.log(weights / chances)[chosen], -jnp.inf)
        kept = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[chosen], updated)
        return (kept, chosen % num_regimes, log_weights), log_term

    first = blank(steps, count), jnp.zeros(count, jnp.int32), jnp.log(jnp.eye(count)[0])
    return jax.lax.scan(advance, first, (steps, uniforms))[1].sum()


def _survival(weights: Array, count: int) -> Array:
    """min(1, c w), with c raised towards the value at which those sum to `count`."""
    chances = jnp.minimum(count * weights, 1)
    for _ in range(THRESHOLD_ROUNDS):
        is_sure = chances >= 1
        rest = jnp.maximum(
            jnp.where(is_sure, 0, weights).sum(), jnp.finfo(weights.dtype).tiny ** 0.5
        )
        chances = jnp.where(is_sure, 1, jnp.minimum((count - is_sure.sum()) / rest * weights, 1))
    return chances


def _later_data(moves: Move, data: DataFactor) -> DataFactor:
    """For each step, all later data as one factor on its state, given their regimes."""

    def prepare(move: Move, seen: DataFactor) -> tuple[Array, ...]:
        """Given z[t-1] and x[t], z[t] is N(L z[t-1] + c, F Fᵀ); and x[t] tells J, h of z[t-1]."""
        (A, b, Q), (H, R, x) = move, seen
        update, _ = condition(Q, H, R)
        E, variances = update.decorrelator, update.variances
        errors, seen_through = matvec(E, x - matvec(H, b)), matmul(matmul(E, H), A)
        weighted = seen_through.T / variances
        L, c = matmul(retained(update, H), A), b + matvec(update.gain, errors)
        return L, c, psd_root(update.cov), matmul(weighted, seen_through), matvec(weighted, errors)

    def retreat(later: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (J, h), (L, c, F, own_J, own_h) = later, step
        # Averaging over the noise is the update of a covariance, with J in its place.
        (E, _, gain, blurred), _ = condition(J, F.T, jnp.eye(len(F)))
        shift = h - matvec(gain, matvec(E, matvec(F.T, h))) - matvec(blurred, c)
        return (sandwich(L.T, blurred) + own_J, matvec(L.T, shift) + own_h), later

    nothing = jnp.zeros_like(moves.noise_cov[0]), jnp.zeros_like(moves.bias[0])
    later = jax.lax.scan(retreat, nothing, jax.vmap(prepare)(moves, data), reverse=True)[1]
    factors = factors_from_information(*later)
    identity = jnp.broadcast_to(factors.noise_cov, later[0].shape)
    return DataFactor(factors.loadings, identity, factors.values)


def redraw_regimes(steps: Step, regimes: Array, uniforms: Array) -> tuple[Array, Array]:
    """Gerlach, Carter and Kohn's sweep: each regime in turn, given all the others but no states.

    The state noise may be singular. Returns the regimes, and the probabilities they were drawn by.
    """
    times = jnp.arange(len(regimes))
    later = _later_data(*jax.tree.map(lambda x: x[times, regimes], (steps.move, steps.data)))
    onward = leaving(steps.log_probs[times, regimes], 1)

    def advance(carry: tuple[Gaussian, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (belief, previous), (step, ahead, log_onward, uniform) = carry, inputs
        _, updated, gains = branch(belief, step, observe_gaussian)
        gains += jax.vmap(lambda x: observe_gaussian(x, ahead)[1])(updated)
        probs = jax.nn.softmax(step.log_probs[:, previous] + gains + log_onward)
        chosen = choose(probs, uniform).astype(regimes.dtype)
        return (jax.tree.map(lambda x: x[chosen], updated), chosen), (chosen, probs)

    return jax.lax.scan(advance, (blank(steps), regimes[0]), (steps, later, onward, uniforms))[1]
