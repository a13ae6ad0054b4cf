"""Calibration of the routes for any likelihood: a corrected Laplace marginal, and sampled paths."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ssm_ppl as ssm
from inference.calibration import sbc
from inference.report import check

REPLICATIONS, NUM_STEPS, ONE = 100, 30, np.eye(1)
NUTS = {"num_chains": 1, "num_warmup": 200, "num_samples": 297, "thinning": 1, "progress": False}


def path(name, phi, noise_var, y):
    dynamics = ssm.LinearDynamics(phi * ONE, noise_var=noise_var, initial_cov=ONE, num_steps=len(y))
    return numpyro.sample(name, dynamics)


def outcomes(y):
    """Binary data, where Laplace's method is at its worst, of a state and its last change."""
    sd, weight = (
        numpyro.sample("sd", dist.LogNormal(0, 0.4)),
        numpyro.sample("weight", dist.Normal(0, 0.5)),
    )
    z = path("z", 0.8, sd**2, y)
    numpyro.sample(
        "y", dist.Bernoulli(logits=z + weight * jnp.diff(z, axis=0, prepend=z[:1])), obs=y
    )


def volatile_level(y):
    sd, noise = (numpyro.sample(name, dist.LogNormal(-0.7, 0.4)) for name in ("sd", "noise"))
    z = path("z", 1.0, ssm.per_step(jnp.exp(path("h", 0.9, sd**2, y))), y)
    numpyro.sample("y", ssm.GaussianEmission(z, ONE, noise_var=noise**2), obs=y)


def study(label, model, paths):
    """It ranks each parameter, and each path at its middle step."""
    rng, ranks = np.random.default_rng(0), {}
    for seed, truth in enumerate(sbc.prior_draws(model, REPLICATIONS, (NUM_STEPS, 1))):
        y = np.where(rng.random(truth["y"].shape) < sbc.MISSING, np.nan, truth["y"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.FitWarning)
            fit = ssm.fit(model, y, seed=seed, **NUTS)
            for name in paths:
                draws = fit.sample_states(sbc.NUM_RANKED, site=name, seed=seed)[:, NUM_STEPS // 2]
                rank = sbc.scaled_rank(truth[name][NUM_STEPS // 2], draws.to_numpy(), rng)
                ranks.setdefault(name, []).append(rank)
        for name in fit.params:
            ranks.setdefault(name, []).append(
                sbc.scaled_rank(truth[name], fit.posterior[name].to_numpy(), rng)
            )
    check(label, sbc.uniformity(ranks), least=0.01, note=sbc.coverage(ranks))


def any_likelihood():
    """the p-value of uniform ranks, under corrected NUTS on Laplace's marginal of a plain site"""
    study("binary outcomes", outcomes, ["z"])


def sampled_paths():
    """the p-value of uniform ranks, with one path sampled and another integrated out given it"""
    study("a level with a volatility", volatile_level, ["h", "z"])
