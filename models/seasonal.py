"""Trend and season in British road casualties. The seasonal state has singular noise.

Run: python models/seasonal.py
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import block_diag

import ssm_ppl as ssm

PERIOD = 12
# The state is the level, then the last eleven seasonal effects; twelve of them sum to about zero.
TRANSITION = block_diag(1, np.vstack([-np.ones(PERIOD - 1), np.eye(PERIOD - 2, PERIOD - 1)]))
LOADINGS = np.eye(1, PERIOD) + np.eye(1, PERIOD, 1)


def model(y, law):
    level_sd, season_sd, noise_sd = (
        numpyro.sample(name, dist.HalfNormal(0.1)) for name in ("level_sd", "season_sd", "noise_sd")
    )
    effect = numpyro.sample("law_effect", dist.Normal(0, 1))
    dynamics = ssm.LinearDynamics(
        TRANSITION,
        noise_var=jnp.pad(jnp.stack([level_sd, season_sd]) ** 2, (0, PERIOD - 2)),
        initial_mean=7 * np.eye(PERIOD)[0],
        initial_cov=np.eye(PERIOD),
        num_steps=len(y),
    )
    z = numpyro.sample("z", dynamics)
    emission = ssm.GaussianEmission(
        z, LOADINGS, noise_var=noise_sd**2, input_weights=effect.reshape(1, 1), inputs=law
    )
    numpyro.sample("y", emission, obs=y)


if __name__ == "__main__":
    data = ssm.datasets.seatbelts()
    fit = ssm.fit(
        model,
        np.log(data["drivers"]).rename("log drivers"),
        covariates={"law": data["law"]},
        num_samples=500,
    )
    print(fit)
    future = fit.forecast(24, covariates={"law": np.ones(24)})
    ssm.plots.forecast(fit, future).figure.savefig("seasonal.png")
    print("Saved seasonal.png")
