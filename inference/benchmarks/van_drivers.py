"""Durbin and Koopman's Poisson model of the van drivers, with the season as regressors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import ssm_ppl as ssm

START_MEAN, START_SD = 2.0, 3.0


def priors(regressors):
    level_sd = numpyro.sample("level_sd", dist.HalfNormal(1))
    law = numpyro.sample("law", dist.Normal(0, 10))
    season = numpyro.sample(
        "season", dist.Normal(0, 10).expand([regressors.shape[1] - 1]).to_event(1)
    )
    return level_sd, jnp.append(law, season)[None]


def model(y, regressors):
    level_sd, weights = priors(regressors)
    dynamics = ssm.LinearDynamics(
        np.eye(1),
        noise_var=level_sd**2,
        initial_mean=START_MEAN,
        initial_cov=START_SD**2 * np.eye(1),
        num_steps=len(y),
    )
    level = numpyro.sample("level", dynamics)
    numpyro.sample(
        "y", ssm.PoissonEmission(level, np.eye(1), input_weights=weights, inputs=regressors), obs=y
    )


def load():
    """The counts; and the law beside eleven monthly effects, of which December is minus the sum."""
    data = ssm.datasets.seatbelts()
    months = pd.get_dummies(data.index.month, dtype=float).set_axis(data.index)
    return data[["VanKilled"]], data[["law"]].join(months.iloc[:, :-1].sub(months[12], axis=0))
