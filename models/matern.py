"""A Matérn-5/2 Gaussian process as a stochastic differential equation, at a linear cost.

    k(τ) = sd² (1 + λτ + λ²τ²/3) exp(-λτ), with λ = √5 / length

The state is the function and its first two derivatives, each in units of 1 / λ.

Run: python models/matern.py
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from matplotlib import pyplot as plt

import ssm_ppl as ssm

COMPANION = np.array([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]])


def model(y, times):
    length = numpyro.sample("length", dist.LogNormal(1, 1))
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    noise_sd = numpyro.sample("noise_sd", dist.HalfNormal(1))
    rate = 5**0.5 / length
    dynamics = ssm.ContinuousDynamics(
        rate * COMPANION,
        times=times,
        diffusion_var=jnp.array([0, 0, 16 / 3 * rate * sd**2]),
        initial_cov="stationary",
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.GaussianEmission(z, np.eye(1, 3), noise_var=noise_sd**2), obs=y)


if __name__ == "__main__":
    spots = np.sqrt(ssm.datasets.sunspots().iloc[-100:, 0])
    years = pd.Series(((spots - spots.mean()) / spots.std()).to_numpy(), np.arange(1909.0, 2009))
    seen = years.sample(55, random_state=0).sort_index()
    fit = ssm.fit(model, seen, num_samples=500)
    print(fit)
    curve = fit.predict(times=np.linspace(1909, 2020, 400)).isel(channel=0)
    ax = plt.subplots(figsize=(8, 3.6), layout="constrained")[1]
    ax.plot(curve["time"], curve["mean"], label="mean and 90% band")
    ax.fill_between(
        curve["time"], *(curve["mean"] + x * curve["sd"] for x in (-1.645, 1.645)), alpha=0.25
    )
    ax.plot(seen, "k.", label="seen")
    ax.plot(years.drop(seen.index), "x", markersize=3, label="left out")
    ax.set(xlabel="year", ylabel="√sunspots, standardised")
    ax.legend(ncols=3, frameon=False)
    ax.figure.savefig("matern.png")
    print("Saved matern.png")
