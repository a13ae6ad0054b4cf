"""Track the chaotic Lorenz-96 system with an ensemble Kalman filter.

Forty variables, forcing 8, all observed every 0.05 time units with unit noise.

Run: python models/lorenz96.py
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro

import ssm_ppl as ssm

SIZE, FORCING, STEP = 40, 8.0, 0.05
SPIN_UP = 100


def tendency(x):
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING


def runge_kutta(x, t):
    k1 = tendency(x)
    k2 = tendency(x + STEP * k1 / 2)
    k3 = tendency(x + STEP * k2 / 2)
    k4 = tendency(x + STEP * k3)
    return x + STEP * (k1 + 2 * k2 + 2 * k3 + k4) / 6


def model(y):
    dynamics = ssm.NonlinearDynamics(
        runge_kutta,
        initial_mean=np.full(SIZE, 2.3),
        initial_var=13.0,
        noise_var=0.0,
        num_steps=len(y),
    )
    z = numpyro.sample("z", dynamics)
    numpyro.sample("y", ssm.NonlinearEmission(z, lambda x, t: x, noise_var=1.0), obs=y)


def taper(channel):
    """An observation corrects the variables near it on the ring."""
    gap = jnp.abs(jnp.arange(SIZE) - channel)
    return jnp.exp(-0.5 * (jnp.minimum(gap, SIZE - gap) / 8) ** 2)


def twin_experiment(num_steps, seed=0):
    drawn = ssm.simulate(model, shape=(num_steps, SIZE), seed=seed)
    return drawn["z"], drawn["y"]


def assimilate(y):
    handler = partial(
        ssm.handlers.ensemble_kalman, num_members=40, inflation=1.02, localization=taper
    )
    return ssm.fit(model, y, handler=handler)


def error(states, truth):
    """The root mean square over the variables, averaged over the steps after the spin-up."""
    return np.sqrt(((states["mean"].to_numpy() - truth)[SPIN_UP:] ** 2).mean(1)).mean()


if __name__ == "__main__":
    truth, y = twin_experiment(600)
    fit = assimilate(y)
    print(
        f"RMSE: analysis {error(fit.states(filtered=True), truth):.3f}, smoothed "
        f"{error(fit.states(), truth):.3f}"
    )
    axes = ssm.plots.states(fit, state=0, filtered=True)
    axes.plot(truth[:, 0], "k--", linewidth=0.8, label="truth")
    axes.legend()
    axes.figure.savefig("lorenz96.png")
    print("Saved lorenz96.png")
