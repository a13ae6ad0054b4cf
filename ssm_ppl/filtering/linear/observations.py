"""Gaussian data, and its reduction to one small factor per step."""

from dataclasses import dataclass, field, replace
from functools import partial
from math import log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.chain import Factors, factors_from_information
from ssm_ppl.filtering.linalg import (
    back_substitute,
    diagonal_matrix,
    matmul,
    matvec,
    outer,
    project,
    through_triangle,
)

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
    parallel: bool = field(default=False, metadata={"static": True})  # in time, by `parallel`
    # Whole rows are seen, and then none. Those empty rows then cost none of the fast paths.
    is_padded: bool = field(default=False, metadata={"static": True})

    @property
    def collapses(self) -> bool:
        num_channels, num_states = self.loadings.shape[-2:]
        return self.diagonal and num_channels > num_states

    def where_seen(self, cells: Array) -> Array:
        return cells if self.seen is None else jnp.where(self.seen, cells, 0)

    def centered(self) -> Array:
        return self.where_seen(self.values - self.bias)

    def filled(self) -> "Observations":
        """As complete data, whose filter is right up to the padding."""
        assert self.seen is not None
        values = jnp.where(self.seen, self.values, self.bias)
        return replace(self, values=values, seen=None, is_padded=False)

    def counts(self) -> Array:
        """How often each entry of a diagonal `noise` is used."""
        if self.seen is None:
            return jnp.full_like(self.noise, 1 if self.noise.ndim == 2 else len(self.values))
        return to_ndim(self.seen.astype(self.noise.dtype), self.noise.ndim)


class Reduction(NamedTuple):
    factors: Factors
    remainder: Array  # (T,), the part of each step's log density that does not involve the state


def reduce_observations(data: Observations) -> Reduction:
    return _collapse(data) if data.collapses else _keep_channels(data)


def to_ndim(terms: Array, ndim: int) -> Array:
    """Sum over time, for an argument that is constant."""
    return terms if terms.ndim == ndim else terms.sum(0)


def apply_loadings(loadings: Array, states: Array) -> Array:
    """C[t] z[t] at every step."""
    return states @ loadings.T if loadings.ndim == 2 else matvec(loadings, states)


def pull_back(loadings: Array, cells: Array) -> Array:
    """C[t]ᵀ cells[t] at every step."""
    return project(cells, loadings) if loadings.ndim == 2 else matvec(loadings.mT, cells)


def projected_variances(loadings: Array, covs: Array) -> Array:
    """The diagonal of C[t] V[t] C[t]ᵀ at every step."""
    if loadings.ndim == 2:
        return jnp.tensordot(covs, outer(loadings, loadings), ((1, 2), (1, 2)))
    return ((loadings @ covs) * loadings).sum(-1)


def gram(loadings: Array, weights: Array) -> Array:
    """Cᵀ diag(weights[t]) C at every step, in time linear in the channels."""
    if loadings.ndim == 2:
        return through_triangle(partial(project, weights), outer(loadings, loadings))
    return (loadings.mT * weights[..., None, :]) @ loadings


def information(loadings: Array, weights: Array, potentials: Array) -> tuple[Array, Array]:
    """J[t] = Cᵀ diag(weights[t]) C and h[t] = Cᵀ potentials[t]."""
    return gram(loadings, weights), pull_back(loadings, potentials)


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
    C, identity = data.loadings * inverse_sd[..., None], jnp.eye(data.loadings.shape[-1])
    if data.seen is not None and C.ndim == 3:
        C = jnp.where(data.seen[..., None], C, 0)
    basis, H = jnp.linalg.qr(C)
    projector = basis * inverse_sd[..., None]
    if data.seen is None and data.bias.ndim == 1:
        x = pull_back(projector, data.values) - matvec(projector.mT, data.bias)
    else:
        x = pull_back(projector, data.centered())
    fitted = x
    if data.seen is not None and C.ndim == 2:
        # One basis serves every pattern of gaps, through its well-scaled Gram matrix at each step.
        within = factors_from_information(gram(basis, data.seen.astype(x.dtype)), x)
        H, x = matmul(within.loadings, H), within.values
        fitted = back_substitute(within.loadings, x)
    errors = data.where_seen(data.centered() * inverse_sd - apply_loadings(basis, fitted))
    squares = (errors**2).sum(-1)
    constants = data.where_seen(LOG_2PI + jnp.log(data.noise)).sum(-1)
    return Reduction(Factors(H, identity.astype(x.dtype), x), -0.5 * (squares + constants))
