"""Gaussian data, and its reduction to one small factor per step."""

from dataclasses import dataclass, field
from math import log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Factors, factors_from_information
from ssm_ppl.filtering.linalg import back_substitute, diagonal_matrix, matmul, matvec, outer

LOG_2PI = log(2 * pi)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """y[t] = C[t] z[t] + d[t] + N(0, R[t]), in the cells marked `seen` (all, if it is None)."""

    loadings: Array  # (D, K)
    bias: Array  # (D,)
    noise: Array  # (D,) if `diagonal`, else (D, D)
    values: Array  # (T, D), always
    seen: Array | None  # (T, D), boolean
    diagonal: bool = field(metadata={"static": True})

    @property
    def collapses(self) -> bool:
        num_channels, num_states = self.loadings.shape[-2:]
        return self.diagonal and num_channels > num_states

    def where_seen(self, cells: Array) -> Array:
        return cells if self.seen is None else jnp.where(self.seen, cells, 0)

    def centered(self) -> Array:
        return self.where_seen(self.values - self.bias)


class Reduction(NamedTuple):
    factors: Factors
    remainder: Array  # (T,), the part of each step's log density that does not involve the state


def reduce_observations(data: Observations) -> Reduction:
    return _collapse(data) if data.collapses else _keep_channels(data)


def apply_loadings(loadings: Array, states: Array) -> Array:
    """C[t] z[t] at every step."""
    return states @ loadings.T if loadings.ndim == 2 else matvec(loadings, states)


def projected_variances(loadings: Array, covs: Array) -> Array:
    """The diagonal of C[t] V[t] C[t]ᵀ at every step."""
    if loadings.ndim == 2:
        return jnp.tensordot(covs, outer(loadings, loadings), ((1, 2), (1, 2)))
    return ((loadings @ covs) * loadings).sum(-1)


def information(loadings: Array, weights: Array, pulls: Array) -> tuple[Array, Array]:
    """J[t] = Cᵀ diag(weights[t]) C and h[t] = Cᵀ pulls[t], in time linear in the channels."""
    if loadings.ndim == 2:
        precision = jnp.tensordot(weights, outer(loadings, loadings), 1)
    else:
        precision = (loadings.mT * weights[..., None, :]) @ loadings
    return precision, apply_loadings(loadings.mT, pulls)


def fill_gaps(noise_cov: Array, seen: Array) -> Array:
    """The noise covariance with each unseen cell made an independent standard normal."""
    identity = jnp.eye(seen.shape[-1], dtype=noise_cov.dtype)
    return jnp.where(outer(seen, seen), noise_cov, identity)


def _keep_channels(data: Observations) -> Reduction:
    """An unseen cell becomes a zero, observed with unit noise and no loading."""
    H, R = data.loadings, diagonal_matrix(data.noise) if data.diagonal else data.noise
    if data.seen is not None:
        H, R = jnp.where(data.seen[..., None], H, 0), fill_gaps(R, data.seen)
    constants = data.where_seen(jnp.full_like(data.values, -0.5 * LOG_2PI))
    return Reduction(Factors(H, R, data.centered()), constants.sum(-1))


def _collapse(data: Observations) -> Reduction:
    """Project the whitened data on an orthonormal basis of the whitened loadings.

    What is left over is summed from explicit residuals, since |y|² - |x|² would cancel.
    """
    inverse_sd = jax.lax.rsqrt(data.noise)
    C, y = data.loadings * inverse_sd[..., None], data.centered() * inverse_sd
    identity = jnp.eye(C.shape[-1], dtype=C.dtype)
    if data.seen is not None and C.ndim == 3:
        C = jnp.where(data.seen[..., None], C, 0)
    basis, H = jnp.linalg.qr(C)
    if data.seen is None or C.ndim == 3:
        x = apply_loadings(basis.mT, y)
        squares = ((y - apply_loadings(basis, x)) ** 2).sum(-1)
    else:
        # One basis serves every pattern of gaps, through its well-scaled Gram matrix at each step.
        within = factors_from_information(*information(basis, data.seen.astype(y.dtype), y))
        H, x = matmul(within.loadings, H), within.values
        fitted = back_substitute(within.loadings, x)
        squares = (data.where_seen(y - apply_loadings(basis, fitted)) ** 2).sum(-1)
    constants = data.where_seen(LOG_2PI + jnp.log(data.noise)).sum(-1)
    return Reduction(Factors(H, identity, x), -0.5 * (squares + constants))
