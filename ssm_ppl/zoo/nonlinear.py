"""The nonlinear Gauss-Markov model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from ssm_ppl.distributions import NonlinearDynamics, NonlinearEmission
from ssm_ppl.limits import require_matrices
from ssm_ppl.priors.scales import column_scales, constant
from ssm_ppl.validation import require_count
from ssm_ppl.zoo.defaults import NONLINEAR_OBS_SHARE, NONLINEAR_STATE_VAR
from ssm_ppl.zoo.naming import factory
from ssm_ppl.zoo.sites import Priors, Sites, data_shape, emit


@factory
def gauss_markov(
    transition_fn: Callable,
    emission_fn: Callable,
    num_states: int,
    *,
    parameters: Mapping[str, Any] | None = None,
    priors: Priors = None,
    maximum_likelihood: bool = False,
    scale: Any = None,
    angles: Any = None,
) -> Callable:
    """z[t] ~ N(transition_fn(z[t-1], t), Q) and y[t] ~ N(emission_fn(z[t], t), R): `model(y)`.

    The sites are the diagonals `state_noise_var` and `obs_noise_var`. The start is N(0, I), and
    the state noise has a prior for states of about unit size, unless `priors` says otherwise.

    Args:
        transition_fn: A function of one state and its step.
        emission_fn: Likewise.
        num_states: The size of the state.
        parameters: Unknowns of the two functions, which then take a dict of them as a third
            argument. Each is a NumPyro distribution, or the starting value of a `param` site.
        priors: By site name, a NumPyro distribution to replace its prior, or an array to fix it.
        maximum_likelihood: Make the variances `param` sites.
        scale: The standard deviation of each channel, by default that of the training data.
        angles: The channels that are angles in radians: indices, or one boolean per channel.

    Example:
        >>> model = ssm.zoo.gauss_markov(
        ...     lambda z, t, p: z + p["rate"] * (1 - jnp.exp(z)),
        ...     lambda z, t, p: jnp.exp(z),
        ...     num_states=1,
        ...     parameters={"rate": dist.HalfNormal(1)},
        ... )
    """
    require_count("num_states", num_states)
    # An ensemble or particles take more states than the other filters do.
    require_matrices(num_states, "gauss_markov", "Lower num_states.")

    def model(y: Any) -> None:
        num_steps, size = data_shape(y)
        site = Sites(priors, maximum_likelihood, state=num_states, channel=size)
        spread = constant("scale", scale, size, lambda: column_scales(y))
        f, h = transition_fn, emission_fn
        if parameters is not None:
            values = {
                name: numpyro.sample(name, x)
                if isinstance(x, dist.Distribution)
                else numpyro.param(name, x)
                for name, x in parameters.items()
            }
            f, h = (partial(_with_parameters, function, values) for function in (f, h))
        dynamics = NonlinearDynamics(
            f,
            noise_var=site(
                "state_noise_var", site.defaults.nonlinear_state_noise(), start=NONLINEAR_STATE_VAR
            ),
            initial_mean=site.fixed("initial_mean", np.zeros(num_states)),
            initial_cov=site.fixed("initial_cov", np.eye(num_states)),
            num_steps=num_steps,
        )
        noise_var = site(
            "obs_noise_var",
            site.defaults.nonlinear_obs_noise(spread**2),
            start=NONLINEAR_OBS_SHARE * spread**2,
        )
        site.finish()
        emit(y, dynamics, lambda z: NonlinearEmission(z, h, noise_var=noise_var, angles=angles))

    return model


def _with_parameters(function: Callable, values: dict[str, Any], state: Any, t: Any) -> Any:
    return function(state, t, values)
