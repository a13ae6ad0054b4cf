"""The shift c from a centred state with unit noise, whose offsets are b and d, to the model's.

The data holds b and d tight, and the priors alone hold c. Since c is one more variable than the
model has, it gets a density given the model's sites: a Gaussian about the shift that centres them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular


class Normal(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray  # infinite if the prior is not known to be normal


class Offsets(NamedTuple):
    """The emissions' offsets are in units of their channels' scales."""

    centered: np.ndarray  # d, at the starting values
    num_steps: np.ndarray  # of all sequences
    # The priors. They only scale the coordinate of c, so they need not be exact.
    state_bias: Normal
    obs_bias: Normal
    initial_mean: Normal


def conditional(
    A: Any, C: Any, b: Any, d: Any, start: Any, R: Any, offsets: Offsets, xp: Any
) -> tuple[Any, Any]:
    """The mean of c under the priors, and the Cholesky factor of its precision.

    `start` is None, or the initial mean with the covariance of its prior, if that is a site.
    """
    identity = xp.eye(len(A))
    terms = [(R @ b, R @ (identity - A), offsets.state_bias), (d, -C, offsets.obs_bias)]
    if start:
        terms.append((R @ start[0], R, offsets.initial_mean))
    rows = [xp.column_stack([slope, x - at.mean]) / at.sd[:, None] for x, slope, at in terms]
    if start and start[1] is not None:
        rows[-1] = xp.linalg.solve(xp.linalg.cholesky(start[1]), rows[-1])
    stacked = xp.concatenate(rows)
    gram = stacked[:, :-1].T @ stacked
    precision = gram[:, :-1] + identity / offsets.num_steps
    return -xp.linalg.solve(precision, gram[:, -1]), xp.linalg.cholesky(precision)


def log_density(c: Array, A: Array, C: Array, b: Array, d: Array, offsets: Offsets) -> Array:
    """Given the model's sites, b and d are linear in c. This holds them to their references."""
    identity, slack = jnp.eye(len(A)), 1 / offsets.num_steps
    errors = jnp.concatenate([d - offsets.centered, b, slack * c])
    slopes = jnp.concatenate([C, A - identity, slack * identity])
    root = jnp.linalg.cholesky(slopes.T @ slopes)
    standard = solve_triangular(root, slopes.T @ errors, lower=True)
    return jnp.log(jnp.diag(root)).sum() - offsets.num_steps * (standard @ standard) / 2
