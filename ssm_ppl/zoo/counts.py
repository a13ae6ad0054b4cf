"""The Poisson linear dynamical system."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ssm_ppl.distributions import LinearDynamics, PoissonEmission, per_step
from ssm_ppl.limits import require_dimension
from ssm_ppl.priors import ard as ard_block
from ssm_ppl.priors.scales import constant
from ssm_ppl.zoo.linear import linear_arguments
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import (
    DIMS,
    Inputs,
    Priors,
    Sites,
    count_inputs,
    data_shape,
    emit,
    read_inputs,
)


@factory
def poisson_lds(
    num_states: int,
    *,
    ard: bool = False,
    identity_state_noise: bool | None = None,
    stable: bool = False,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    input_scale: Any = None,
    input_center: Any = None,
) -> Callable:
    """Counts whose log rates follow linear dynamics: `model(y, inputs=None, exposure=None)`.

    `exposure` is shaped (time, channel) or (time, 1), with or without a leading axis of trials.
    `ard=True` puts an ARD prior on the loadings. That needs a state of fixed scale, so by default
    it also sets Q = I, unless `priors` holds `state_noise_cov`. `center` is each channel's typical
    log rate, by default that of the training data. The other options are those of `lds`.

    Example:
        >>> counts = ssm.datasets.seatbelts()[["DriversKilled", "VanKilled"]]
        >>> rates = ssm.fit(ssm.zoo.poisson_lds(1), counts, method="em").predict()["mean"]
    """
    require_dimension("num_states", num_states)
    if ard and (maximum_likelihood or "loadings" in (priors or {})):
        raise ValueError(
            'ard=True sets the prior of "loadings": it excludes another, and maximum_likelihood.'
        )

    if identity_state_noise is None:
        identity_state_noise = ard and "state_noise_cov" not in (priors or {})

    def model(y: Any, inputs: Any = None, exposure: Any = None) -> None:
        num_steps, size = data_shape(y)
        site = Sites(
            priors, maximum_likelihood, state=num_states, channel=size, input=count_inputs(inputs)
        )
        given = read_inputs(site, inputs, input_scale, input_center)
        middle = constant("center", center, size, lambda: log_rates(y, exposure))
        arguments = linear_arguments(site, given, bool(identity_state_noise), stable)
        dynamics = LinearDynamics(**arguments, num_steps=num_steps)
        concentration, rate = site.defaults.count_loadings_ard
        relevant = partial(
            ard_block,
            "loadings",
            site.shape("loadings"),
            concentration=concentration,
            rate=rate,
            dims=DIMS["loadings"],
        )
        loadings = relevant if ard else dist.Normal(0, 0.5)
        emission = poisson_emission(site, middle, given, exposure, loadings)
        site.finish()
        emit(y, dynamics, emission)

    return model


def poisson_emission(
    site: Sites, center: Array, inputs: Inputs | None, exposure: Any, loadings_prior: Any
) -> Callable:
    return partial(
        PoissonEmission,
        loadings=site("loadings", loadings_prior),
        **site.offsets("obs", inputs, center, 2.0, 1.0),
        exposure=None if exposure is None else per_step(exposure),
    )


def log_rates(y: Any, exposure: Any) -> Array:
    """Half a count is added, so that a silent channel has a rate too."""
    exposure = (
        1.0 if exposure is None else exposure[:, None] if jnp.ndim(exposure) == 1 else exposure
    )
    watched = jnp.nansum(jnp.where(jnp.isnan(y), 0, exposure).reshape(-1, y.shape[-1]), 0)
    total = jnp.nansum(jnp.maximum(y, 0).reshape(-1, y.shape[-1]), 0)
    return jnp.where(watched > 0, jnp.log((total + 0.5) / watched), 0)
