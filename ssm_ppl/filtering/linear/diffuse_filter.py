"""Filtered moments and one-step terms under a diffuse start.

The regression on δ grows by a step at a time, as a triangular root of its information. Until that
has full rank, some directions of δ are still open, and whatever depends on them has no variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.filtering.chain import Chain, Factors, Gaussian
from ssm_ppl.filtering.linalg import diagonal, matvec
from ssm_ppl.filtering.linear.diffuse import directions, responses, with_proper_start
from ssm_ppl.filtering.linear.forward import filter_covariances, filter_means, one_step_on


class Unbounded(NamedTuple):
    """N(mean, cov), plus any combination of the columns of `open`."""

    mean: Array  # (T, K)
    cov: Array  # (T, K, K)
    open: Array  # (T, K, d)

    def is_open(self, loadings: Array) -> Array:
        """Whether each row of the loadings meets an open direction."""
        sizes = matvec(jnp.abs(loadings), jnp.linalg.norm(self.open, axis=-1))
        return jnp.linalg.norm(loadings @ self.open, axis=-1) > _negligible(sizes) * sizes


class _Estimate(NamedTuple):
    shift: Array
    spread: Array  # a root of its covariance, within the directions that are known
    open: Array
    log_density: Array


def _negligible(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def diffuse_filter(chain: Chain, factors: Factors) -> tuple[Unbounded, Array]:
    """z[t] given the factors up to t, and each step's share of `log_normalizer`."""
    shifts, chain = directions(chain), with_proper_start(chain, factors)
    updates = filter_covariances(chain, factors)
    own, moved = filter_means(chain, factors, updates), responses(chain, factors, updates, shifts)
    _, variances, _, covs = updates.in_full()
    rows = jnp.stack([*moved.innovations, own.innovations], -1) / jnp.sqrt(variances)[..., None]
    # In these units, what counts as known does not depend on those of the states.
    units = jnp.sqrt((rows[..., :-1] ** 2).sum((0, 1)))
    units = jnp.where(units > 0, units, 1)
    rows, X = rows / jnp.append(units, 1), jnp.moveaxis(moved.means, 0, -1) / units

    def step(carry: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], _Estimate]:
        root = jnp.linalg.qr(jnp.concatenate([carry[0], rows]), mode="r")
        estimate = jax.lax.cond(carry[1], _with_full_rank, _with_any_rank, root, units)
        return (root, ~estimate.open.any()), estimate

    start = jnp.zeros((len(shifts) + 1,) * 2, rows.dtype), jnp.array(False)
    found = jax.lax.scan(step, start, rows)[1]
    spread, still_open = X @ found.spread, X @ found.open
    largest = jnp.linalg.norm(X, axis=-1).max(0)
    is_real = jnp.linalg.norm(still_open, axis=-1) > _negligible(X) * largest
    belief = Unbounded(
        own.means + matvec(X, found.shift),
        covs + spread @ spread.mT,
        jnp.where(is_real[..., None], still_open, 0),
    )
    return belief, jnp.diff(found.log_density, prepend=0) - jnp.log(variances).sum(-1) / 2


def _with_full_rank(root: Array, units: Array) -> _Estimate:
    R = root[:-1, :-1]
    inverse = solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))
    log_density = -(root[-1, -1] ** 2) / 2 - jnp.log(jnp.abs(diagonal(R)) * units).sum()
    return _Estimate(-inverse @ root[:-1, -1], inverse, jnp.zeros_like(R), log_density)


def _with_any_rank(root: Array, units: Array) -> _Estimate:
    left, sizes, right = jnp.linalg.svd(root[:-1, :-1])
    known = sizes > _negligible(sizes) ** 1.25 * sizes[0]
    spread, errors = right.T * known / jnp.where(known, sizes, 1), left.T @ root[:-1, -1]
    volumes = sizes * jnp.abs(diagonal(jnp.linalg.qr(units[:, None] * right.T, mode="r")))
    squares = root[-1, -1] ** 2 + jnp.where(known, 0, errors**2).sum()
    log_density = -squares / 2 - jnp.log(jnp.where(known, volumes, 1)).sum()
    return _Estimate(-spread @ errors, spread, right.T * ~known, log_density)


def diffuse_step_on(chain: Chain, filtered: Unbounded) -> Unbounded:
    """z[t] given the factors before t."""
    still_open = chain.transition @ jnp.roll(filtered.open, 1, axis=0)
    bounded = one_step_on(chain, Gaussian(filtered.mean, filtered.cov))
    return Unbounded(*bounded, still_open.at[0].set(directions(chain).T))
