"""Small zoo models whose priors do not depend on the data: the defaults, at fixed scales."""

import numpy as np
import numpyro.distributions as dist

import ssm_ppl as ssm

FIXED = {"center": 0.0, "scale": 1.0}


def lds(num_states=2, **options):
    return ssm.zoo.lds(num_states, step_scale=1.0, **FIXED, **options)


def dynamic_factor(**options):
    return ssm.zoo.dynamic_factor(2, **FIXED, **options)


def tight_dynamic_factor():
    """Inverse-gamma noise, and priors under which a small error in a sampler shows."""
    priors = {
        "obs_noise_var": dist.InverseGamma(4.0, 2.0),
        "initial_cov": dist.InverseWishart(7.0, 4 * np.eye(2)),
    }
    return dynamic_factor(ard_concentration=6.0, ard_rate=1.0, priors=priors)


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
