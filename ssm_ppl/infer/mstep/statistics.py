"""Sufficient statistics of a regression, taken about its current weights.

Sums of residuals e = x - W v keep their digits where sums of raw squares would cancel. They run
over every axis of batch and time along which the weights and the noise are constant.
"""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.distributions.gaussian import inverse_root
from ssm_ppl.filtering.linalg import diagonal, matvec, outer, symmetrize
from ssm_ppl.filtering.linear.observations import LOG_2PI, fill_gaps
from ssm_ppl.infer.mstep.regression import Linear, Regression
from ssm_ppl.infer.randomness import Randomness
from ssm_ppl.program.model_trace import ModelTrace
from ssm_ppl.solvers.expectation import States


class Statistics(NamedTuple):
    """The axis of rows has length one in `counts` and `vv` where all rows count the same steps."""

    origin: Array  # (..., n, P), the weights behind the residuals
    counts: Array  # (..., n)
    vv: Array  # (..., n, P, P)
    ev: Array  # (..., n, P)
    ee: Array  # (..., n, n), or its diagonal for an emission with diagonal noise
    by_power: Any = None  # of a `LaggedEmission`: the sums that give these for any autoregression

    @property
    def is_full(self) -> bool:
        return self.ee.ndim == self.ev.ndim

    def about(self, weights: Array) -> "Statistics":
        """The statistics of the residuals of other weights."""
        step = weights - self.origin
        is_shared = self.vv.shape[-3] == 1
        ev = self.ev - (step @ self.vv[..., 0, :, :].mT if is_shared else matvec(self.vv, step))
        if self.is_full:
            ee = symmetrize(self.ee - step @ self.ev.mT - ev @ step.mT)
        else:
            ee = self.ee - (step * (self.ev + ev)).sum(-1)
        return self._replace(origin=weights, ev=ev, ee=ee)

    def scatter(self, is_matrix: bool) -> Array:
        return diagonal(self.ee) if self.is_full and not is_matrix else self.ee


def expected_log_prob(statistics: Statistics, linear: Linear) -> Array:
    scatter = statistics.about(linear.weights).scatter(not linear.diagonal)
    if linear.diagonal:
        return (
            -0.5
            * (statistics.counts * (jnp.log(linear.noise) + LOG_2PI) + scatter / linear.noise).sum()
        )
    whitener = inverse_root(linear.noise)
    constants = statistics.counts * (jnp.log(diagonal(whitener)) - LOG_2PI / 2)
    return constants.sum() - ((whitener @ scatter) * whitener).sum() / 2


def collect(
    regression: Regression, trace: ModelTrace, states: States, random: Randomness | None = None
) -> Statistics:
    """With `random`, the cells that full noise needs imputed are drawn; otherwise averaged over."""
    linear, counted = regression.arrays(trace), regression.counted(trace)
    states, shares = states.by_regime() if regression.switches else (States(*states[:3]), None)
    if regression.kind == "start":
        states, counted, shares = jax.tree.map(
            lambda x: _first_step(x, counted.ndim - 2), (states, counted, shares)
        )
    v = regression.regressors(trace, states.means)
    rows = regression.rows
    target = states.means[..., rows] if regression.is_latent else regression.observed(trace).value
    group = _Grouper(linear, v.shape[:-1])
    W = jnp.broadcast_to(linear.weights, group.kept + linear.weights.shape[-2:])
    fitted = v @ W.reshape(W.shape[-2:]).T if prod(group.kept) == 1 else matvec(W, v)
    errors = jnp.where(jnp.isnan(target) | ~counted, 0, target - fitted)

    completion = None
    if (
        regression.kind == "emission"
        and not linear.diagonal
        and regression.path_of(trace).gaps != "none"
    ):
        errors, completion = _impute(errors, ~jnp.isnan(target), linear.noise, random)
        errors = jnp.where(counted, errors, 0)
    weights, e = group(counted.astype(v.dtype)), group(errors)
    weighted = e
    if shares is not None:
        weights, weighted = weights * group(shares), e * group(shares)
    total = lambda x: jnp.einsum("...ri,...rpq->...ipq", weights, group(x))  # noqa: E731
    vv = (weights * group(v)).mT @ group(v) if weights.shape[-1] == 1 else None
    is_full = regression.is_latent or not linear.diagonal
    statistics = Statistics(
        W,
        weights.sum(-2),
        total(outer(v, v)) if vv is None else vv[..., None, :, :],
        weighted.mT @ group(v),
        weighted.mT @ e if is_full else (weighted * e).sum(-2),
    )
    if states.covs is None:
        return statistics
    if regression.kind == "start":
        return statistics._replace(ee=statistics.ee + total(states.covs)[..., 0, :, :])

    size = states.means.shape[-1]
    M = W[..., :size]
    V = total(jnp.roll(states.covs, 1, axis=-3) if regression.is_latent else states.covs)
    ez = -matvec(V, M)
    ee = -ez @ M.mT if is_full else -(ez * M).sum(-1)
    if regression.is_latent:
        lagged, own = (total(x)[..., 0, rows, :] for x in (states.lag_covs, states.covs))
        ez, ee = ez + lagged, ee + own[..., rows] - M @ lagged.mT - lagged @ M.mT
    elif completion is not None:
        seen_through = completion @ M
        spread = (
            seen_through @ states.covs @ seen_through.mT + linear.noise - completion @ linear.noise
        )
        ez, ee = -total(seen_through @ states.covs)[..., 0, :, :], total(spread)[..., 0, :, :]
    return statistics._replace(
        vv=statistics.vv.at[..., :size, :size].add(V),
        ev=statistics.ev.at[..., :size].add(ez),
        ee=statistics.ee + ee,
    )


def _first_step(array: Array, time_axis: int) -> Array:
    return jax.lax.slice_in_dim(array, 0, 1, axis=time_axis)


def _impute(
    errors: Array, seen: Array, noise: Array, random: Randomness | None
) -> tuple[Array, Array]:
    """Residuals with their gaps filled in, and the matrix that takes the seen ones to all."""
    completion = noise @ jnp.where(outer(seen, seen), jnp.linalg.inv(fill_gaps(noise, seen)), 0)
    if random is None:
        return matvec(completion, errors), completion
    drawn = matvec(jnp.linalg.cholesky(noise), random.normal(errors.shape))
    return drawn + matvec(completion, errors - drawn), completion


class _Grouper:
    """Moves the axes that are summed over into one axis, after those that are kept."""

    def __init__(self, linear: Linear, leading: tuple[int, ...]) -> None:
        self.leading, ndim = leading, len(leading)
        self.kept = jnp.broadcast_shapes(linear.weights.shape[:ndim], linear.noise.shape[:ndim])
        self.order = sorted(range(ndim), key=lambda axis: self.kept[axis] == 1)

    def __call__(self, array: Array) -> Array:
        own = array.shape[len(self.leading) :]
        array = jnp.broadcast_to(array, self.leading + own)
        return jnp.moveaxis(array, self.order, range(len(self.order))).reshape(*self.kept, -1, *own)
