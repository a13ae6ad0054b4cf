"""Calibration of structural models at their default priors, and of causal impact with no effect."""

import warnings

import numpy as np

import ssm_ppl as ssm
from inference.calibration import sbc
from inference.report import check
from ssm_ppl import components as c
from ssm_ppl.priors.constants import KeepConstants

REPLICATIONS = 200
SHAPE = 24, 1
NUTS = {"num_chains": 1, "num_warmup": 200, "num_samples": 297, "progress": False}


def at_scales(model, center, size, step, slope):
    """The default priors, with scales that do not follow the data."""
    scales = {"component_scales": np.array([[center], [size], [step], [slope]])}
    scales["seasonal_size"] = np.array([2 * size])
    return lambda y: KeepConstants(model, scales)(y)


def study(label, model):
    rng, truths, found = np.random.default_rng(0), sbc.prior_draws(model, REPLICATIONS, SHAPE), {}
    series = {
        i: np.where(rng.random(SHAPE) < sbc.MISSING, np.nan, x["y"]) for i, x in enumerate(truths)
    }
    with warnings.catch_warnings():
        # Every replication counts, whatever its own diagnostics say.
        warnings.simplefilter("ignore", ssm.FitWarning)
        fits = ssm.fit_each(model, series, **NUTS)
    for index, truth in enumerate(truths):
        for name, draws in fits[index].record.draws.values.items():
            found.setdefault(name, []).append(sbc.scaled_rank(truth[name], draws, rng))
    check(label, sbc.uniformity(found), least=0.01, note=sbc.coverage(found))


def structural():
    """p-values of uniform ranks"""
    normal = ssm.zoo.structural(c.trend(damped=True), c.seasonal(4))
    study("damped trend and season", at_scales(normal, 0.0, 3.0, 1.0, 0.5))
    counts = ssm.zoo.structural(c.level(), c.seasonal(4), family="poisson")
    study("Poisson level and season", at_scales(counts, 1.0, 0.2, 0.4, 0.1))


def impact():
    """of 200 series with no effect, the share whose 95% interval of the total excludes zero"""
    rng, excluded = np.random.default_rng(0), []
    for seed in range(REPLICATIONS):
        controls = np.cumsum(rng.normal(size=(100, 2)), axis=0)
        # The level's steps run from next to nothing up to the size of the noise.
        level = np.cumsum(10 ** rng.uniform(-2, 0) * rng.normal(size=100))
        y = 50 + level + controls @ [1.2, 0.0] + rng.normal(size=100)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.FitWarning)
            found = ssm.causal_impact(y, 70, controls=controls, seed=seed, **NUTS)
        total = found.summary().loc["cumulative"]
        excluded.append(total["lower"] > 0 or total["upper"] < 0)
    check("level and two controls", np.mean(excluded), least=0.02, most=0.08)
