"""The Gaussian filter and smoother for z[t] ~ N(f(z[t-1], t), Q), y[t] ~ N(h(z[t], t), R).

The filter needs only the means and cross-covariances that a rule supplies. Its smoother is the
linear core, run on the lines that the same rule fits to f and h.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Chain, Factors, FilterRun, Gaussian, at_step
from ssm_ppl.filtering.linalg import (
    decorrelate,
    diagonal,
    matmul,
    matvec,
    outer,
    sandwich,
    symmetrize,
)
from ssm_ppl.filtering.linear.observations import LOG_2PI, fill_gaps
from ssm_ppl.filtering.linear.smoother import smooth
from ssm_ppl.filtering.nonlinear.angles import Angles, nearest_turn
from ssm_ppl.filtering.nonlinear.rules import Moments, Rule
from ssm_ppl.filtering.recursion import steps

StepFunction = Callable[[Array, Array], Array]

MAX_ITERATIONS = 500


class GaussMarkov(NamedTuple):
    start: Gaussian
    transition: StepFunction
    state_noise_cov: Array  # (K, K), or one per step
    emission: StepFunction
    obs_noise_cov: Array  # (D, D), or one per step
    values: Array  # (T, D), NaN where missing
    angles: Angles = ()


def emission_moments(model: GaussMarkov, rule: Rule, belief: Gaussian, t: Array) -> Moments:
    """The moments of h, with the angles at all of the rule's points on one side of the cut."""
    center = model.emission(belief.mean, t) if model.angles else None
    return rule(lambda z: nearest_turn(model.emission(z, t), center, model.angles), belief)


def gaussian_filter(model: GaussMarkov, rule: Rule) -> FilterRun:
    def update(belief: Gaussian, t: Array) -> FilterRun:
        y = at_step(model.values, t, 1)
        seen = ~jnp.isnan(y)
        mean, cov, cross, _ = emission_moments(model, rule, belief, t)
        E, d = decorrelate(fill_gaps(cov + at_step(model.obs_noise_cov, t), seen))
        w = matvec(E, jnp.where(seen, nearest_turn(y, mean, model.angles) - mean, 0))
        cross = matmul(E, jnp.where(seen[:, None], cross, 0))
        gain = cross.T / d
        updated = Gaussian(
            belief.mean + matvec(gain, w), symmetrize(belief.cov - matmul(gain, cross))
        )
        return FilterRun(belief, updated, -0.5 * (jnp.log(d) + w**2 / d + seen * LOG_2PI).sum())

    def step(belief: Gaussian, t: Array) -> tuple[Gaussian, FilterRun]:
        run = update(belief, t)
        # The last prediction is thrown away, and must not ask f for a step beyond the data.
        following = jnp.minimum(t + 1, len(model.values) - 1)
        mean, cov, _, _ = rule(lambda z: model.transition(z, following), run.filtered)
        return Gaussian(mean, cov + at_step(model.state_noise_cov, following)), run

    return jax.lax.scan(jax.checkpoint(step), model.start, steps(len(model.values)))[1]


def linearize(
    model: GaussMarkov, rule: Rule, for_transition: Gaussian, for_emission: Gaussian
) -> tuple[Chain, Factors]:
    """The linear model that fits f and h best under the given beliefs about each step."""

    def fit_line(moments: Moments, belief: Gaussian) -> tuple[Array, Array, Array]:
        misfit = symmetrize(moments.cov - sandwich(moments.slope, belief.cov))
        return moments.slope, moments.mean - matvec(moments.slope, belief.mean), misfit

    times, seen = steps(len(model.values)), ~jnp.isnan(model.values)
    earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), for_transition)
    moved = jax.vmap(lambda x, t: rule(lambda z: model.transition(z, t), x))(earlier, times)
    emitted = jax.vmap(partial(emission_moments, model, rule))(for_emission, times)
    A, b, Q = jax.vmap(fit_line)(moved, earlier)
    H, d, R = jax.vmap(fit_line)(emitted, for_emission)
    factors = Factors(
        jnp.where(seen[..., None], H, 0),
        jnp.where(outer(seen, seen), R, 0) + fill_gaps(model.obs_noise_cov, seen),
        jnp.where(seen, nearest_turn(model.values, emitted.mean, model.angles) - d, 0),
    )
    return Chain(*model.start, A, b, Q + model.state_noise_cov), factors


def linearize_filter(model: GaussMarkov, rule: Rule) -> tuple[Chain, Factors]:
    """The linear model whose Kalman filter is the Gaussian filter."""
    run = gaussian_filter(model, rule)
    return linearize(model, rule, run.filtered, run.predicted)


def linearize_iterated(model: GaussMarkov, rule: Rule) -> tuple[Chain, Factors, Array]:
    """Relinearise about the smoothed beliefs until they settle, and mark the steps that do not.

    With Taylor's rule this is Gauss-Newton on the path. The stride shrinks while moves oscillate.
    """
    tolerance = float(jnp.finfo(model.values.dtype).eps) ** 0.5

    def resmooth(linear: tuple[Chain, Factors]) -> Gaussian:
        return Gaussian(*smooth(*linear)[:2])

    def iterate(state: tuple) -> tuple:
        count, belief, last_move, stride = state
        target = resmooth(linearize(model, rule, belief, belief))
        scale = jnp.sqrt(jnp.maximum(diagonal(target.cov), 0)) + tolerance * jnp.abs(target.mean)
        move = (target.mean - belief.mean) / jnp.where(scale > 0, scale, 1)
        reversing = (move * last_move).sum() < 0
        stride = jnp.where(reversing, stride / 2, jnp.minimum(1.25 * stride, 1))
        belief = jax.tree.map(lambda old, new: old + stride * (new - old), belief, target)
        return count + 1, belief, move, stride

    def moving(state: tuple) -> Array:
        return (state[0] == 0) | (
            (jnp.abs(state[2]).max() > tolerance) & (state[0] < MAX_ITERATIONS)
        )

    belief = resmooth(linearize_filter(model, rule))
    start = (0, belief, jnp.zeros_like(belief.mean), jnp.ones((), belief.mean.dtype))
    _, belief, move, _ = jax.lax.while_loop(moving, iterate, start)
    return *linearize(model, rule, belief, belief), ~(jnp.abs(move) <= tolerance).all(-1)
