"""Densities and draws of Gaussian noise, for dynamics and emissions alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.distributions.arguments import SequenceDistribution, Shape
from ssm_ppl.filtering.linalg import diagonal, matvec, psd_root
from ssm_ppl.filtering.linear.observations import LOG_2PI, fill_gaps


def inverse_root(cov: Array) -> Array:
    """The lower-triangular W with Wᵀ W = cov⁻¹."""
    root = jnp.linalg.cholesky(cov)
    identity = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), cov.shape)
    return solve_triangular(root, identity, lower=True)


def noise_log_prob(
    errors: Array, noise: Array, is_diagonal: bool, seen: Array | None = None
) -> Array:
    """log N(errors; 0, noise) over the last axis, of the seen cells only."""
    if is_diagonal:
        whitened, log_scales = errors * jax.lax.rsqrt(noise), -0.5 * jnp.log(noise)
    else:
        whitener = inverse_root(noise if seen is None else fill_gaps(noise, seen))
        whitened = matvec(whitener, errors if seen is None else jnp.where(seen, errors, 0))
        log_scales = jnp.log(diagonal(whitener))
    cells = log_scales - 0.5 * (whitened**2 + LOG_2PI)
    return (cells if seen is None else jnp.where(seen, cells, 0)).sum(-1)


def draw_noise(key: Array, distribution: SequenceDistribution, shape: Shape) -> Array:
    noise = distribution.timed(distribution.noise_name)
    normals = jax.random.normal(key, shape, noise.dtype)
    if distribution.noise_name == "noise_var":
        return jnp.sqrt(noise) * normals
    return matvec(psd_root(noise), normals)


def singular_argument(
    distribution: Any,
    names: tuple[str, ...] = ("noise_var", "noise_cov", "initial_cov"),
    rows: Any = slice(None),
) -> str | None:
    """The name of a covariance argument that is known to be singular in those rows, if any is."""
    for name in names:
        if name not in distribution.given() or not is_concrete(distribution.raw(name)):
            continue
        value = np.asarray(distribution.source(name), float)
        if distribution.skips_first_step(name):
            is_table = name in distribution.timed_switches
            own = (
                distribution.regime_axis(name, value) - 1
                if is_table
                else -len(distribution.own_axes(name))
            )
            value = np.delete(value, 0, axis=own)
        if name == "initial_cov" and (diffuse := list(getattr(distribution, "diffuse", ()))):
            value = np.delete(np.delete(value, diffuse, -1), diffuse, -2)
        if not isinstance(rows, slice):
            value = value[..., rows] if name == "noise_var" else value[..., rows, :][..., rows]
        variances = value if name == "noise_var" else np.diagonal(value, axis1=-2, axis2=-1)
        if (variances <= 0).any():
            return name
        if np.count_nonzero(value) > variances.size:
            correlation = value / np.sqrt(variances[..., :, None] * variances[..., None, :])
            if (np.linalg.eigvalsh(correlation) < 1e-14).any():
                return name
    return None


def require_density(distribution: SequenceDistribution) -> None:
    if name := singular_argument(distribution):
        raise distribution.error(
            f"{name} is singular, so there is no density given the path. "
            "Integrate the path out with ssm.handlers.kalman, or use ssm.fit"
        )
