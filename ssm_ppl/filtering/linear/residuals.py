"""What the likelihood and its gradient need of the errors e = y - d - C z, for diagonal noise.

With many channels, forming e is a quarter of the work. For complete data and constant matrices its
sums follow from those of y and z instead. Σ e² cancels in that form when the data is large beside
its noise, so its terms are bounded first, and past three lost digits e is formed after all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.filtering.linalg import computed_once, diagonal, outer, summed_outer
from ssm_ppl.filtering.linear.observations import Observations, apply_loadings, to_ndim

MOST_CANCELLATION = 1e3


class Residuals(NamedTuple):
    errors: Array  # (T, D), zero where unseen
    sums: Array  # Σ e, (D,)
    products: Array  # Σ e zᵀ, (D, K)
    squares: Array  # the e² that belong to each entry of the noise


def residuals(data: Observations, states: Array, *, fast_path: bool) -> Residuals:
    """The fast path has no derivatives of its own."""

    def errors_at(states: Array) -> Array:
        return data.where_seen(data.values - data.bias - apply_loadings(data.loadings, states))

    def squares_at(states: Array) -> Array:
        return computed_once(to_ndim(errors_at(states) ** 2, data.noise.ndim))

    C, d, errors = data.loadings, data.bias, errors_at(states)
    if not (fast_path and data.seen is None and (C.ndim, d.ndim, data.noise.ndim) == (2, 1, 1)):
        return Residuals(errors, errors.sum(0), summed_outer(errors, states), squares_at(states))

    yy, zz = ((data.values - d) ** 2).sum(0), states.T @ states
    yz = summed_outer(data.values, states) - outer(d, states.sum(0))
    products = yz - C @ zz
    squares = yy - (C * (yz + products)).sum(-1)
    size = jnp.sqrt(yy) + len(states) ** 0.5 * jnp.abs(d) + jnp.abs(C) @ jnp.sqrt(diagonal(zz))
    cancelled = ~jnp.all(size**2 <= MOST_CANCELLATION * squares)

    def redo(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Reading the flag keeps XLA from moving this work out of the loop.
        return jnp.array(False), squares_at(state[0] * states)

    # A loop that runs at most once, because under `vmap` a `cond` would always take both branches.
    _, squares = jax.lax.while_loop(lambda state: state[0], redo, (cancelled, squares))
    sums = (data.values - d).sum(0) - C @ states.sum(0)
    return Residuals(errors, sums, products, squares)
