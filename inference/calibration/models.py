"""Small zoo models whose priors are all set, so that none depends on the data."""

import numpy as np
import numpyro.distributions as dist

import ssm_ppl as ssm

NOISE = dist.InverseGamma(4.0, 2.0)
FIXED = {"center": 0.0, "scale": 1.0}


def lds(num_states=2, **options):
    identity = np.eye(num_states)
    noise = (
        {"obs_noise_cov": dist.InverseWishart(7.0, 2 * np.eye(3))}
        if options.get("obs_noise") == "full"
        else {"obs_noise_var": NOISE}
    )
    priors = {
        "state_noise_cov": dist.InverseWishart(num_states + 5.0, 2 * identity),
        "initial_cov": dist.InverseWishart(num_states + 5.0, 4 * identity),
    }
    transition = {} if options.get("stable") else {"transition": dist.Normal(0, 0.35)}
    return ssm.zoo.lds(
        num_states, priors=priors | noise | transition, step_scale=1.0, **FIXED, **options
    )


def dynamic_factor(**options):
    priors = {"obs_noise_var": NOISE, "initial_cov": dist.InverseWishart(7.0, 4 * np.eye(2))}
    return ssm.zoo.dynamic_factor(
        2, ard_concentration=6.0, ard_rate=1.0, priors=priors, **FIXED, **options
    )


def poisson_lds():
    """Low counts, where Laplace's approximation is at its worst."""
    priors = {
        "transition": dist.Normal(0, 0.35),
        "state_noise_cov": dist.InverseWishart(6.0, 4 * np.eye(1)),
        "initial_cov": np.eye(1),
        "loadings": dist.Normal(0.7, 0.3),
        "obs_bias": dist.Normal(-0.5, 0.5),
    }
    return ssm.zoo.poisson_lds(1, priors=priors, center=0.0)
