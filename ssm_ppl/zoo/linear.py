"""The local level model and the linear dynamical system."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from ssm_ppl.distributions import GaussianEmission, LinearDynamics
from ssm_ppl.limits import require_dimension, require_matrices
from ssm_ppl.priors import stable_transition
from ssm_ppl.priors.blocks import inverse_wishart_distribution
from ssm_ppl.priors.scales import column_means, column_scales, constant
from ssm_ppl.priors.stable import stable as stable_matrices
from ssm_ppl.validation import require_choice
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
def local_level(
    *,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
    step_scale: Any = None,
) -> Callable:
    """A random walk seen through noise, one for each channel: `model(y)`.

    Args:
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the variances `param` sites, and the start all but diffuse.
        center: The mean of each channel, about which the level starts.
        scale: The standard deviation of each channel.
        step_scale: That of its changes, which sets the priors of both variances.

    Example:
        >>> level = ssm.fit(ssm.zoo.local_level(), ssm.datasets.nile()).states()
    """

    def model(y: Any) -> None:
        num_steps, size = data_shape(y)
        require_matrices(size, "local_level", "Fit the channels one by one, with fit_each.")
        site = Sites(priors, maximum_likelihood, state=size, channel=size)
        middle = constant("center", center, size, lambda: column_means(y))
        spread = constant("scale", scale, size, lambda: column_scales(y))
        change = constant("step_scale", step_scale, size, lambda: step_scales(y))
        variance_prior = site.defaults.level_noise(change**2)
        dynamics = LinearDynamics(
            np.eye(size),
            noise_var=site("state_noise_var", variance_prior),
            initial_mean=site.fixed("initial_mean", middle),
            initial_cov=site.fixed(
                "initial_cov", jnp.diag((1e6 if maximum_likelihood else 25) * spread**2)
            ),
            num_steps=num_steps,
        )
        noise_var = site("obs_noise_var", variance_prior)
        site.finish()
        emit(y, dynamics, lambda z: GaussianEmission(z, np.eye(size), noise_var=noise_var))

    return model


def step_scales(y: Any) -> Array:
    changes = jnp.sqrt(column_means((y[..., 1:, :] - y[..., :-1, :]) ** 2))
    return jnp.where(changes > 0, changes, column_scales(y))


@factory
def lds(
    num_states: int,
    *,
    obs_noise: str = "diagonal",
    identity_state_noise: bool = False,
    stable: bool = False,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    center: Any = None,
    scale: Any = None,
    step_scale: Any = None,
    input_scale: Any = None,
    input_center: Any = None,
) -> Callable:
    """The linear dynamical system, with conjugate priors: `model(y, inputs=None)`.

    Args:
        num_states: The size of the state.
        obs_noise: "diagonal" for the site `obs_noise_var`, or "full" for `obs_noise_cov`.
        identity_state_noise: Fix Q = I, in place of the site `state_noise_cov`.
        stable: Keep the transition's spectral radius below one. That prior is not conjugate.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the other sites `param` sites, and fix the initial covariance at I.
        center: The mean of each channel, by default that of the training data.
        scale: The standard deviation of each channel, likewise.
        step_scale: That of its changes from step to step, which sets the prior of its noise.
        input_scale: The standard deviation of each input, likewise.
        input_center: The mean of each input, likewise. The offsets' default priors hold there.

    Example:
        >>> fit = ssm.fit(ssm.zoo.lds(2), np.sqrt(ssm.datasets.sunspots()), method="em")
        >>> period = fit.eigenvalues()["period"]
    """
    require_dimension("num_states", num_states)
    require_choice("obs_noise", obs_noise, ("diagonal", "full"))

    def model(y: Any, inputs: Any = None) -> None:
        num_steps, size = data_shape(y)
        site = Sites(
            priors, maximum_likelihood, state=num_states, channel=size, input=count_inputs(inputs)
        )
        given = read_inputs(site, inputs, input_scale, input_center)
        middle = constant("center", center, size, lambda: column_means(y))
        spread = constant("scale", scale, size, lambda: column_scales(y))
        dynamics = LinearDynamics(
            **linear_arguments(site, given, identity_state_noise, stable), num_steps=num_steps
        )
        change = constant("step_scale", step_scale, size, lambda: step_scales(y))
        emission = gaussian_emission(site, middle, spread, change, given, obs_noise)
        site.finish()
        emit(y, dynamics, emission)

    return model


def linear_arguments(
    site: Sites, inputs: Inputs | None, identity_noise: bool = False, stable: bool = False
) -> dict[str, Any]:
    """Those of dynamics, with priors for a state whose size is about one."""
    size, identity = site.sizes["state"], np.eye(site.sizes["state"])
    if stable and "transition" in site.priors:
        raise ValueError('stable=True sets the prior of "transition", so priors cannot set it too.')
    if stable and site.maximum_likelihood:
        options = {
            "constraint": stable_matrices,
            "event_dims": list(DIMS["transition"]),
            "start_from_data": True,
        }
        transition = numpyro.param("transition", jnp.eye(size) / 2, **options)
    elif stable:
        transition = stable_transition("transition", size, dims=DIMS["transition"])
    else:
        transition = site("transition", dist.Normal(0, site.defaults.transition_sd(size)))
    if identity_noise:
        noise = {"noise_var": 1.0}
    else:
        noise = {"noise_cov": site("state_noise_cov", inverse_wishart_distribution(0.1 * identity))}
    # With a free mean too, one trial would make the likelihood unbounded in the initial covariance.
    declare = site.fixed if site.maximum_likelihood else site
    initial_cov = declare(
        "initial_cov",
        identity if site.maximum_likelihood else inverse_wishart_distribution(identity),
    )
    start = {"initial_mean": site("initial_mean", dist.Normal(0, 1)), "initial_cov": initial_cov}
    return {"transition": transition} | start | site.offsets("state", inputs, 0.0, 0.1, 1.0) | noise


def gaussian_emission(
    site: Sites, center: Array, scale: Array, change: Array, inputs: Inputs | None, obs_noise: str
) -> Callable:
    if obs_noise == "full":
        noise = {"noise_cov": site("obs_noise_cov", site.defaults.obs_noise_matrix(change**2))}
    else:
        noise = {"noise_var": site("obs_noise_var", site.defaults.obs_noise(change**2))}
    return partial(
        GaussianEmission,
        loadings=site("loadings", dist.Normal(0, scale[:, None])),
        **site.offsets("obs", inputs, center, scale, scale[:, None]),
        **noise,
    )
