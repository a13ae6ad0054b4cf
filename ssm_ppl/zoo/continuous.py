"""The linear dynamical system in continuous time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ssm_ppl.distributions import ContinuousDynamics, GaussianEmission
from ssm_ppl.limits import require_dimension
from ssm_ppl.priors import MatrixF, from_data
from ssm_ppl.priors.scales import column_means, column_scales, constant
from ssm_ppl.validation import require_positive
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import DIMS, Priors, Sites, data_shape, deterministic, emit


@factory
def continuous_lds(
    num_states: int,
    *,
    priors: Priors = None,
    center: Any = None,
    scale: Any = None,
    rate: float | None = None,
) -> Callable:
    """dz = F z dt + dW, seen as y = C z + d + noise at any times: `model(y, times)`.

    The state is stationary with unit covariance, so F is stable. Its basis is the one in which
    each row of C, and then of F, reaches one state further than the row before, with a positive
    entry. So the draws need no alignment. `drift` and `loadings` are deterministic sites.

    Args:
        num_states: The size of z.
        priors: For "diffusion_cov", "obs_bias" or "obs_noise_var", a prior or a fixed array.
        center: The mean of each channel, by default that of the training data.
        scale: The standard deviation of each channel, likewise.
        rate: A typical rate of change, by default one over five of the typical gaps.

    Example:
        >>> visits = ssm.datasets.nile().sample(60, random_state=0).sort_index()
        >>> fit = ssm.fit(ssm.zoo.continuous_lds(1), visits, method="map")
        >>> between = fit.predict(times=[1900.5, 1901.5])
    """
    require_dimension("num_states", num_states)
    if rate is not None:
        require_positive("rate", rate)

    def model(y: Any, times: Any) -> None:
        size = data_shape(y)[1]
        site = Sites(priors, False, state=num_states, channel=size)
        middle = constant("center", center, size, lambda: column_means(y))
        spread = constant("scale", scale, size, lambda: column_scales(y))
        pace = from_data("rate", lambda: _typical_rate(times, y)) if rate is None else rate
        prior = MatrixF(2 * pace * np.eye(num_states), lower=1.0)
        diffusion = site("diffusion_cov", prior)
        steps = np.arange(num_states) - np.arange(max(size, num_states))[:, None]
        loadings = _echelon("loadings", steps[:size], 0, spread[:, None] * np.ones(num_states))
        above = np.where(steps > 0, steps, size + 1)[:num_states]
        coupling = _echelon("coupling", above, size, 4 * pace * np.ones(above.shape))
        # This solves F + Fᵀ + Q = 0, which is what unit covariance asks.
        drift = coupling - coupling.T - jnp.tril(diffusion) + jnp.diag(jnp.diag(diffusion)) / 2
        dynamics = ContinuousDynamics(
            deterministic("drift", drift, event_dims=list(DIMS["drift"])),
            times=times,
            diffusion_cov=diffusion,
            initial_cov="stationary",
        )
        emission = partial(
            GaussianEmission,
            loadings=deterministic("loadings", loadings, event_dims=list(DIMS["loadings"])),
            bias=site("obs_bias", dist.Normal(middle, spread)),
            noise_var=site("obs_noise_var", site.defaults.obs_noise(spread**2 / 4)),
        )
        site.finish()
        emit(y, dynamics, emission)

    return model


def _echelon(name: str, offsets: np.ndarray, reach: int, sds: Any) -> Any:
    """A matrix that is free where `offsets` is under `reach`, positive at it, and zero beyond."""
    matrix = jnp.zeros(offsets.shape)
    for label, is_edge in (("edge", True), ("inner", False)):
        places = np.nonzero(offsets == reach if is_edge else offsets < reach)
        if len(places[0]):
            prior = dist.HalfNormal(sds[places]) if is_edge else dist.Normal(0.0, sds[places])
            start = {"start": sds[places] * (0.5 if is_edge else 0.0)}
            entries = numpyro.sample(f"{name}_{label}", prior.to_event(1), infer=start)
            matrix = matrix.at[places].set(entries)
    return matrix


def _typical_rate(times: Any, y: Any) -> Any:
    """From the gaps that end at an observation."""
    times = jnp.reshape(times, (-1, jnp.shape(y)[-2]))
    gaps, seen = jnp.diff(times), ~jnp.isnan(y).all(-1)[..., 1:]
    counted = (seen | ~seen.any()) & (gaps > 0)
    return jnp.nan_to_num(0.2 / jnp.nanmedian(jnp.where(counted, gaps, jnp.nan)), nan=1.0)
