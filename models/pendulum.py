"""A pendulum seen only through its sideways position, with unknown gravity and damping.

Run: python models/pendulum.py
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm

STEP = 0.02
START = np.array([1.5, 0.0])
TRUTH = {"gravity": 9.81, "damping": 0.3, "push_sd": 0.03, "noise_sd": 0.15}


def swing(state, gravity, damping):
    angle, speed = state
    speed = speed - STEP * (gravity * jnp.sin(angle) + damping * speed)
    return jnp.stack([angle + STEP * speed, speed])


def model(y):
    gravity = numpyro.sample("gravity", dist.LogNormal(np.log(8), 0.3))
    damping = numpyro.sample("damping", dist.HalfNormal(0.5))
    push_sd = numpyro.sample("push_sd", dist.HalfNormal(0.1))
    noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(0.3))
    dynamics = ssm.NonlinearDynamics(
        lambda state, t: swing(state, gravity, damping),
        initial_mean=START,
        initial_cov=0.01 * np.eye(2),
        noise_var=jnp.stack([0.0, push_sd**2]),  # pushes change the speed only
        num_steps=len(y),
    )
    z = numpyro.sample("z", dynamics, infer={"state_names": ["angle", "speed"]})
    numpyro.sample(
        "y",
        ssm.NonlinearEmission(z, lambda state, t: jnp.sin(state[:1]), noise_var=noise_sd**2),
        obs=y,
    )


if __name__ == "__main__":
    y = ssm.simulate(model, TRUTH, shape=(400, 1))["y"]
    fit = ssm.fit(
        model, y, handler=partial(ssm.handlers.gaussian_filter, rule="unscented"), num_samples=500
    )
    print(fit, f"\nTruth: {TRUTH}")
    ssm.plots.states(fit).figure.savefig("pendulum.png")
    print("Saved pendulum.png")
