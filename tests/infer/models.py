"""Hand-written models for the engines to read."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm
from tests import oracle


def normal(name, *shape, loc=0.0, scale=1.0):
    return numpyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event())


def variance(name, *shape):
    return numpyro.sample(name, dist.InverseGamma(3.0, 2.0).expand(shape).to_event())


def mixed(y, inputs):
    """Conjugate sites beside a pinned loading and a half-normal scale, which are not."""
    A, B = normal("A", 1, 1, scale=0.5), normal("B", 1, 1)
    shock = numpyro.sample("shock", dist.HalfNormal(1.0))
    C = jnp.vstack([jnp.ones((1, 1)), normal("free", 2, 1)])
    d, r = normal("d", 3), variance("r", 3)
    with numpyro.plate_stack("trial", y.shape[:-2]):
        dynamics = ssm.LinearDynamics(
            A,
            noise_var=shock**2,
            initial_cov=np.eye(1),
            input_weights=B,
            inputs=inputs,
            num_steps=y.shape[-2],
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.GaussianEmission(z, C, bias=d, noise_var=r), obs=y)


def recordings(y):
    """One transition for all, and loadings and noise for each."""
    A = normal("A", 1, 1, scale=0.5)
    with numpyro.plate("recording", len(y)):
        C, r = normal("C", y.shape[-1], 1, loc=1.0, scale=0.3), variance("r", y.shape[-1])
        z = numpyro.sample(
            "z", ssm.LinearDynamics(A, noise_var=1.0, initial_cov=np.eye(1), num_steps=y.shape[-2])
        )
        numpyro.sample("y", ssm.GaussianEmission(z, C, noise_var=r), obs=y)


def irregular(y):
    """Scaled loadings declared before a plain bias, and time steps whose unused first is zero."""
    r = variance("r", y.shape[-1])
    C = ssm.priors.scaled_normal("C", np.ones((y.shape[-1], 1)), precision=8.0, noise_var=r)
    d, A = normal("d", y.shape[-1]), normal("A", 1, 1, scale=0.5)
    gaps = ssm.per_step(np.sqrt(np.arange(y.shape[-2])) / 5)
    with numpyro.plate_stack("trial", y.shape[:-2]):
        dynamics = ssm.LinearDynamics(
            A, noise_var=gaps, bias=1.0, initial_cov=np.eye(1), num_steps=y.shape[-2]
        )
        numpyro.sample(
            "y", ssm.GaussianEmission(numpyro.sample("z", dynamics), C, bias=d, noise_var=r), obs=y
        )


def ragged_data(num_states=1, num_channels=3, missing=0.15, lengths=(40, 25, 1), seed=0):
    """Trials with gaps, and inputs that are NaN in their padding."""
    p, rng = oracle.random_system(seed, 1, num_states, num_channels)[0], np.random.default_rng(seed)
    y = ssm.simulate(
        oracle.model_of(p | {"b": 0 * p["b"], "C": np.abs(p["C"]) + 0.5}),
        shape=(len(lengths), max(lengths), num_channels),
    )["y"]
    inputs = rng.normal(size=(*y.shape[:2], 1))
    padding = np.arange(y.shape[1]) >= np.array(lengths)[:, None]
    y = oracle.with_gaps(y + inputs / 2, missing)
    y[padding], inputs[padding] = np.nan, np.nan
    return y, inputs


def factor_data(seed, num_true, num_steps=300, num_channels=30, zeros=0.0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(num_steps, num_true))
    for t in range(1, num_steps):
        z[t] += np.linspace(0.8, 0.4, num_true) * z[t - 1]
    C = rng.normal(size=(num_channels, num_true))
    if zeros:
        C = (np.sign(C) * 0.5 + C / 2) * (rng.random(C.shape) > zeros)
    return z @ C.T + rng.normal(size=(num_steps, num_channels)), C
