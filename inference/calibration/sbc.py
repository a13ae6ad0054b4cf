"""Simulation-based calibration (Talts et al. 2018), through `ssm.fit`.

Draw parameters from the prior, data from those, and a posterior from the data. If that posterior is
right, the rank of the truth among its draws is uniform.
"""

import warnings
from unittest import mock

import jax
import numpy as np
from numpyro import handlers
from scipy import stats

import ssm_ppl as ssm
from ssm_ppl.infer.mstep import noise

NUM_STEPS, NUM_CHANNELS, MISSING = 20, 3, 0.15
NUM_RANKED = 99
INTERVAL = 0.9


def invariants(sites):
    """Quantities that no change of the state's basis alters. Sites may have leading axes."""
    A, C, d = sites["transition"], sites["loadings"], sites["obs_bias"]
    Q = sites.get("state_noise_cov", np.eye(A.shape[-1]))
    shocks = C @ Q @ C.mT
    found = {
        "trace of A": np.linalg.trace(A),
        "(C A Q Cᵀ)₀₁": (C @ A @ Q @ C.mT)[..., 0, 1],
        "(C Q Cᵀ)₀₀": shocks[..., 0, 0],
        "(C Q Cᵀ)₁₂": shocks[..., 1, 2],
        "first mean": (np.matvec(C, sites["initial_mean"]) + d)[..., 0],
    }
    if "obs_noise_var" in sites:
        found["noise"] = np.log(sites["obs_noise_var"]).sum(-1)
    if "loadings_included" in sites:
        found["loadings kept"] = sites["loadings_included"].sum((-2, -1))
    return found


def prior_draws(model, count, shape=(NUM_STEPS, NUM_CHANNELS)):
    def one(key):
        trace = handlers.trace(handlers.seed(handlers.uncondition(model), key)).get_trace(
            np.zeros(shape)
        )
        return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}

    draws = jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), count)))
    return [{name: value[i] for name, value in draws.items()} for i in range(count)]


def scaled_rank(true, draws, rng):
    draws = draws.ravel()[:: draws.size // NUM_RANKED][:NUM_RANKED]
    return ((draws < true).sum() + rng.random() * (1 + (draws == true).sum())) / (NUM_RANKED + 1)


def ranks(model, count, **options):
    """By kind of draws and then by quantity, the truth's ranks, scaled to (0, 1)."""
    rng, found = np.random.default_rng(0), {}
    for seed, truth in enumerate(prior_draws(model, count)):
        y = np.where(rng.random(truth["y"].shape) < MISSING, np.nan, truth["y"])
        with warnings.catch_warnings():
            # Every replication counts, whatever its own diagnostics say.
            warnings.simplefilter("ignore", ssm.FitWarning)
            fit = ssm.fit(model, y, seed=seed, progress=False, align=False, **options)
        kinds = {"": {name: draws.to_numpy() for name, draws in fit.posterior.items()}}
        if fit.correction:
            kinds["uncorrected"] = fit.correction.uncorrected
        for kind, values in kinds.items():
            for name, draws in invariants(values).items():
                rank = scaled_rank(invariants(truth)[name], draws, rng)
                found.setdefault(kind, {}).setdefault(name, []).append(rank)
    return found


def uniformity(by_quantity):
    """The least p-value, of the ranks and of their distance from the middle, after Bonferroni."""
    values = [
        stats.kstest(x, "uniform").pvalue
        for r in map(np.array, by_quantity.values())
        for x in (r, np.abs(2 * r - 1))
    ]
    return min(1.0, min(values) * len(values))


def coverage(by_quantity):
    shares = [np.mean(np.abs(2 * np.array(r) - 1) < INTERVAL) for r in by_quantity.values()]
    return (
        f"{INTERVAL:.0%} intervals cover {np.mean(shares):.0%} (worst quantity {min(shares):.0%})"
    )


def with_wrong_shape():
    """A context in which a noise's gamma shape counts the weights that were integrated out."""
    right = noise.observe_weights
    return mock.patch.object(noise, "observe_weights", lambda *args: right(*args[:-1], True))
