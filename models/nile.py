"""The Nile's level as a hand-written model, with a step in 1899.

Run: python models/nile.py
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm


def model(y, change):
    # With the step, the data allows a level that never moves. A prior with mass at zero would leave
    # the log of this site a long flat tail beside a steep wall, where NUTS diverges.
    level_sd = numpyro.sample("level_sd", dist.LogNormal(np.log(20), 1))
    noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(200))
    drop = numpyro.sample("drop", dist.Normal(0, 300))
    dynamics = ssm.LinearDynamics(
        np.eye(1),
        noise_var=level_sd**2,
        initial_mean=1000.0,
        initial_cov=300**2 * np.eye(1),
        input_weights=drop.reshape(1, 1),
        inputs=change,
        num_steps=len(y),
    )
    level = numpyro.sample("level", dynamics)
    numpyro.sample("flow", ssm.GaussianEmission(level, np.eye(1), noise_var=noise_sd**2), obs=y)


if __name__ == "__main__":
    flow = ssm.datasets.nile()
    fit = ssm.fit(model, flow, covariates={"change": flow.index == 1899})
    print(fit)
    ssm.plots.states(fit, data=True).figure.savefig("nile_step.png")
    print("Saved nile_step.png")
