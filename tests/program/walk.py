"""A random walk seen through noise, as a model and as a dense Gaussian."""

import numpy as np
import numpyro
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from tests import oracle

ONE = np.eye(1)


def walk_data(num_steps, seed=0):
    steps, errors = np.random.default_rng(seed).normal(size=(2, num_steps, 1))
    return steps.cumsum(0) + errors


def emit(y, q, r, **emission):
    dynamics = ssm.LinearDynamics(ONE, noise_var=q, initial_cov=10 * ONE, num_steps=len(y))
    z = numpyro.sample("z", dynamics)
    loadings = emission.pop("loadings", ONE)
    numpyro.sample("y", ssm.GaussianEmission(z, loadings, noise_var=r, **emission), obs=y)
    return z


def positive(name, value=1.0):
    return numpyro.param(name, value, constraint=numpyro.distributions.constraints.positive)


def dense(q, r):
    zero = np.zeros(1)
    fixed = {"A": ONE, "C": ONE, "b": zero, "d": zero, "m": zero, "P": 10 * ONE}
    return fixed | {"Q": q * ONE, "r": r * ONE[0]}


def log_likelihood(y, q, r):
    steps = np.arange(len(y))
    cov = 10 + q * np.minimum.outer(steps, steps) + r * np.eye(len(y))
    return multivariate_normal(cov=cov).logpdf(y[:, 0])


def smoothed(y, q, r):
    return oracle.posterior(dense(q, r), y)[0]


def best_q(y, r):
    return np.exp(minimize_scalar(lambda x: -log_likelihood(y, np.exp(x), r), (-1, 1)).x)


def fit(model, y, method="map", **options):
    return ssm.fit(model, y, method=method, progress=False, **options)
