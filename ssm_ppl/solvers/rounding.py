"""An estimate of what float32 costs a path's log density, and the warning when that is too much.

It runs no filter. Rounding is measured against the spread of the innovations, which is at least
that of one step's noise, and for a model that fits is at most that of the data's own changes.
"""

from collections.abc import Iterable
from math import e, log, tau
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssm_ppl.compat.jax import is_float32
from ssm_ppl.distributions import GLMEmission, LinearDynamics
from ssm_ppl.distributions.alerts import warn_if
from ssm_ppl.distributions.arguments import as_float
from ssm_ppl.distributions.emissions import LinearEmission
from ssm_ppl.filtering.laplace.mode import elementwise_jvp
from ssm_ppl.filtering.linalg import diagonal
from ssm_ppl.filtering.recursion import steps
from ssm_ppl.solvers.path import Observed, Path

ROUNDING = 2.0**-24
LARGEST_ERROR = 0.02
# Values that predict this many times worse than the data's last row are a sampler's wild proposal.
WILD = 1e3
NORMAL_ENTROPY = log(tau * e) / 2


class _Channels(NamedTuple):
    """Each field is shaped (..., channel). Variances are on the scale of the predictor."""

    seen: Array  # the number of cells
    size: Array  # the data's sum of squares
    terms: Array  # the sum of squares of the terms that cancel within a density of counts
    roughness: Array  # the mean square of the data's changes
    noise: Array
    shocks: Array  # the variance that one step's state noise gives an innovation
    vague: Array  # the variance that the start gives one
    log_scale: Array  # the mean log of the data's unit over the predictor's


def warn_of_rounding(
    paths: Iterable[Path], log_likelihood: Array | None = None, cancels_from: float = 2
) -> None:
    """Warn where float32 is too coarse for a path. In float64 this does nothing."""
    for path in paths if is_float32() else ():
        if path.observed and not (
            path.regimes or any(x.emission.reads_paths for x in path.observed)
        ):
            warn_of_error(path, rounding_error(path.unwarped()[0], log_likelihood, cancels_from))


def warn_of_error(path: Path, error: Array) -> None:
    warn_if(
        error > LARGEST_ERROR,
        f'float32 has too few digits for the path "{path.name}", so its density and draws '
        "may be wrong. The cause is an initial variance or data far larger than the noise, "
        "or a very long series. Call numpyro.enable_x64() first, or use ssm.fit.",
    )


def rounding_error(path: Path, log_likelihood: Array | None, cancels_from: float) -> Array:
    """The likely error in the log density.

    Args:
        path: A path with its flows undone.
        log_likelihood: That of each sequence, if the parameters may be far from fitting.
        cancels_from: The fewest states at which the filter subtracts covariances in float32.
    """
    parts = [_channels(path, site) for site in path.observed]
    shapes = [(*path.batch_shape, site.emission.event_shape[1]) for site in path.observed]
    joined = (
        jnp.concatenate(list(map(jnp.broadcast_to, x, shapes)), -1)
        for x in zip(*parts, strict=True)
    )
    own = _Channels(*map(jax.lax.stop_gradient, joined))
    total = jnp.maximum(own.seen.sum(), 1)

    def mean_log_sd(variance: Array) -> Array:
        return jnp.nansum(own.seen * (jnp.log(variance) / 2 + own.log_scale)) / total

    # Once there is a channel for each state, only its own noise is left to any other.
    num_states, signal = path.dynamics.event_shape[1], jnp.nan_to_num(own.shocks / own.noise)
    leading = (-signal).argsort(-1).argsort(-1) < num_states
    least = own.noise + jnp.where(leading, own.shocks, 0)
    least = jnp.where(least > 0, least, own.roughness)
    most, variance, wild = jnp.fmax(least, own.roughness), least, jnp.array(False)
    if log_likelihood is not None:
        # The log sd of innovations that would give this density, if they were as the model says.
        log_sd = -jax.lax.stop_gradient(log_likelihood).sum() / total - NORMAL_ENTROPY
        misfit = jnp.exp(2 * (log_sd - mean_log_sd(least)))
        variance = jnp.fmin(least * jnp.maximum(misfit, 1), most)
        wild = log_sd > mean_log_sd(most) + log(WILD)
    # Errors of single cells add up as a random walk's steps do.
    cells = jnp.sqrt(jnp.nansum(own.size / variance + own.terms))
    result = jnp.nansum(own.seen * (jnp.abs(jnp.log(jnp.fmin(variance, own.roughness))) / 2 + 1))
    # Shocks far larger than the data's changes are wild too, and are not held against the noise.
    variance = jnp.where(own.shocks > WILD * own.roughness, own.shocks, variance)
    start = jnp.nanmax(jnp.where(own.seen > 0, (own.vague + own.shocks) / variance, 0))
    start = jnp.where((num_states >= cancels_from) & ~wild, start, 0)
    return ROUNDING * (cells + result + start)


def _channels(path: Path, site: Observed) -> _Channels:
    emission, values = site.emission, as_float(site.value)
    seen = ~jnp.isnan(values)
    terms = log_scale = jnp.zeros(())
    if isinstance(emission, GLMEmission):
        if emission.cell_distribution(jnp.ones(emission.event_shape)).support.is_discrete:
            terms = jnp.nansum((values * jnp.log1p(jnp.abs(values))) ** 2, -2)
        predictor = emission.rough_predictor(values)
        noise = 1 / _mean(jnp.abs(_curvature(emission, predictor, values)), seen)
        best = _mean(emission.cell_log_prob(predictor, values), seen)
        values, log_scale = predictor, -best - jnp.log(tau * noise) / 2
    else:
        noise = _mean(emission.variance, seen)
    changes = jnp.diff(values, axis=-2)
    roughness = _mean(changes**2, seen[..., 1:, :] & seen[..., :-1, :])
    shocks, vague = _state_variances(path, emission)
    return _Channels(
        seen=as_float(seen.sum(-2)),
        size=jnp.where(seen, values**2, 0).sum(-2),
        terms=terms,
        roughness=jnp.where(roughness > 0, roughness, jnp.nan),
        noise=noise,
        shocks=shocks,
        vague=vague,
        log_scale=log_scale,
    )


def _mean(cells: Array, seen: Array) -> Array:
    return jnp.where(seen, cells, 0).sum(-2) / seen.sum(-2)


def _curvature(emission: GLMEmission, predictor: Array, values: Array) -> Array:
    def slope(at: Array) -> Array:
        return elementwise_jvp(lambda x: emission.cell_log_prob(x, values), at)[1]

    return elementwise_jvp(slope, predictor)[1]


def _state_variances(path: Path, emission: Any) -> tuple[Array, Array]:
    """What a step's shock and the start add to each channel, were the states independent."""
    dynamics = path.dynamics
    shocks = dynamics.timed(dynamics.noise_name)
    shocks = shocks if dynamics.noise_name == "noise_var" else diagonal(shocks)
    shocks = (shocks[..., 1:, :] if shocks.shape[-2] > 1 else shocks).mean(-2)
    start = dynamics.array("initial_var")
    if "initial_cov" in dynamics.given():
        start = diagonal(dynamics.array("initial_cov"))
    if isinstance(dynamics, LinearDynamics):
        # A state that is not observed, such as a slope, shows one step later.
        growth = dynamics.timed("transition")[..., -1, :, :] ** 2
        shocks, start = (jnp.maximum(x, (growth @ x[..., None])[..., 0]) for x in (shocks, start))
    if isinstance(emission, LinearEmission):
        weights = (emission.timed("loadings") ** 2).mean(-3)
        shocks, start = (x[..., : weights.shape[-1], None] for x in (shocks, start))
        return (weights @ shocks)[..., 0], (weights @ start)[..., 0]

    def through_function(mean: Array, variances: Array) -> Array:
        at_start = lambda state: emission.step_function()(state, steps(1)[0])  # noqa: E731
        return jnp.nan_to_num(jax.jvp(at_start, (mean,), (jnp.sqrt(variances),))[1] ** 2)

    through = jnp.vectorize(through_function, signature="(k),(k)->(d)")
    mean = dynamics.array("initial_mean")
    return through(mean, shocks), through(mean, start)
