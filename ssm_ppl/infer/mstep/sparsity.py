"""Indicators of which weights are not zero, drawn by Bayesian model reduction.

With the other weights of its row integrated out, a weight has a Gaussian posterior with precision s
and mean m / s. Against a prior of precision λ and mean zero, including it changes the free energy
by

    ΔF = ½ log(λ / s) + ½ m² / s.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssm_ppl.filtering.linalg import matvec, outer
from ssm_ppl.infer.mstep.weights import Quadratic, solve


class IndicatorSchedule(NamedTuple):
    """Every weight is kept for `burn_in` steps; then indicators are drawn at each step.

    An optimiser stops after `num_draws` such steps, and keeps the weights whose probability,
    averaged over the later half, exceeds one half.
    """

    burn_in: int
    num_draws: int | None = None

    @property
    def end(self) -> int:
        return self.burn_in + (self.num_draws or 0)

    def is_drawing(self, step: Array) -> Array:
        return (step >= self.burn_in) & (self.num_draws is None or step < self.end)

    def share(self, step: Array) -> Array:
        """The weight of a step's probabilities in their average."""
        count = max((self.num_draws or 0) // 2, 1)
        return ((step >= self.end - count) & (step < self.end)) / count


def free_energy_change(
    quadratic: Quadratic, cov: Array, prior_precisions: Array, column: Array
) -> tuple[Array, Array]:
    """ΔF of one column in every row, and what including it adds to the covariance.

    `cov` is the covariance without that column, and the quadratic is taken where it is zero.
    """
    coupling = quadratic.precision[..., column, :]
    regression = matvec(cov, coupling)
    s = coupling[..., column] - (coupling * regression).sum(-1)
    m = quadratic.gradient[..., column] - (quadratic.gradient * regression).sum(-1)
    direction = regression.at[..., column].set(-1)
    change = (jnp.log(prior_precisions[..., column] / s) + m**2 / s) / 2
    return change, outer(direction, direction) / s[..., None, None]


def draw_indicators(
    uniforms: Array,
    quadratic: Quadratic,
    prior_precisions: Array,
    kept: Array,
    log_odds: Array,
    columns: np.ndarray,
) -> tuple[Array, Array]:
    """One Gibbs scan over the given columns of every row. Returns indicators and probabilities."""
    quadratic = quadratic.moved(quadratic.point.at[..., columns].set(0))

    def visit(state: tuple[Array, Array, Array], column: Array) -> tuple[tuple, None]:
        kept, probabilities, cov = state
        link = cov[..., column, :]
        variance = jnp.where(kept[..., column], link[..., column], 1)
        others = jnp.arange(kept.shape[-1]) != column
        cov = (cov - outer(link, link) / variance[..., None, None]) * outer(others, others)
        change, addition = free_energy_change(quadratic, cov, prior_precisions, column)
        probability = jax.nn.sigmoid(change + log_odds[..., column])
        drawn = uniforms[..., column] < probability
        cov = jnp.where(drawn[..., None, None], cov + addition, cov)
        return (
            kept.at[..., column].set(drawn),
            probabilities.at[..., column].set(probability),
            cov,
        ), None

    start = (kept, kept.astype(log_odds.dtype), solve(quadratic, kept).cov())
    return jax.lax.scan(visit, start, jnp.asarray(columns))[0][:2]
