"""Small fits of every zoo model, which each release saves and every later one must open.

`python -m tests.release.fits FOLDER [NAME ...]` writes them, with what each computes, from the
`ssm_ppl` that Python finds first.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl import zoo

NUM_STEPS, AHEAD = 24, 3
CHAINS = {"num_warmup": 30, "num_samples": 20, "num_chains": 2}
SPARSE = {"burn_in": 10, "num_indicator_draws": 10, "max_iter": 30}

rng = np.random.default_rng(0)
SIGNAL = rng.normal(size=(2, NUM_STEPS, 2)).cumsum(1) @ rng.normal(size=(2, 3)) / 3
TRIALS = SIGNAL + rng.normal(size=SIGNAL.shape) / 2
COUNTS = rng.poisson(np.exp(1 + SIGNAL / 2)).astype(float)
INPUTS = rng.normal(size=(2, NUM_STEPS + AHEAD, 1))
EXPOSURE = 1 + rng.random((NUM_STEPS + AHEAD, 1))
TRIALS[0, 5, 1] = TRIALS[1, -4:] = COUNTS[0, 7, 0] = COUNTS[1, -2:] = np.nan


def table(values, make_index, freq):
    return pd.DataFrame(values, make_index("2020-01-06", periods=NUM_STEPS, freq=freq), [*"abc"])


MONTHLY, WEEKLY = table(TRIALS[0], pd.period_range, "M"), table(TRIALS[0], pd.date_range, "W-MON")
UNEVEN = pd.DataFrame(TRIALS[0], np.cumsum(0.1 + rng.exponential(size=NUM_STEPS)), [*"abc"])
QUARTERS = MONTHLY.index.asfreq("Q")
MIXED = {"monthly": MONTHLY[["a", "b"]], "quarterly": MONTHLY[["c"]].groupby(QUARTERS).sum()}
TRIES = np.full((NUM_STEPS + AHEAD, 1), 40.0)
QUICKLY = {"method": "map", "max_iter": 20, "num_starts": 1}


def swing(state, t, parameters):
    return parameters["pull"] * jnp.sin(state)


def seen_thrice(state, t, parameters):
    return state * jnp.array([1.0, 0.5, -1.0])


def two_sums(y):
    for name, series in y.items():
        total = c.combine(c.level(name=f"{name}_level"), y=series)
        z = numpyro.sample(f"{name}_path", total.dynamics)
        numpyro.sample(name, ssm.GaussianEmission(z, total.loadings, noise_var=0.25), obs=series)


class Case(NamedTuple):
    model: Callable
    y: Any
    options: dict
    covariates: dict = {}  # noqa: RUF012
    ahead: dict = {"num_steps": AHEAD}  # noqa: RUF012
    by_step: tuple = ("states",)  # the methods whose last step is kept
    path: str | None = None


NONLINEAR = zoo.gauss_markov(swing, seen_thrice, 1, parameters={"pull": dist.Normal(1, 0.3)})
CUBATURE = partial(ssm.handlers.gaussian_filter, rule="cubature")

FIRST_CASES = {
    "local_level_nuts": Case(zoo.local_level(), MONTHLY[["a"]], {"method": "nuts", **CHAINS}),
    "local_level_svi": Case(
        zoo.local_level(), WEEKLY, {"method": "svi", "max_iter": 200, "num_samples": 20}
    ),
    "lds_gibbs_trials_inputs": Case(
        zoo.lds(2), TRIALS, {"method": "gibbs", **CHAINS}, {"inputs": INPUTS}
    ),
    "lds_full_noise_em": Case(
        zoo.lds(2, obs_noise="full"), MONTHLY, {"method": "em", "max_iter": 20}
    ),
    "lds_stable_maximum_likelihood_map": Case(
        zoo.lds(1, stable=True, maximum_likelihood=True), WEEKLY, {"method": "map", "max_iter": 20}
    ),
    "dynamic_factor_sparse_vbem_inputs": Case(
        zoo.dynamic_factor(2, sparse=True),
        MONTHLY,
        {"method": "vbem", "num_samples": 20, **SPARSE},
        {"inputs": INPUTS[0]},
    ),
    "dynamic_factor_sparse_gibbs": Case(
        zoo.dynamic_factor(2, sparse=True), WEEKLY, {"method": "gibbs", **CHAINS}
    ),
    "factor_analysis_em_inputs": Case(
        zoo.factor_analysis(2), TRIALS[0], {"method": "em", "max_iter": 20}, {"inputs": INPUTS[0]}
    ),
    "ppca_map": Case(zoo.ppca(1), TRIALS[0], {"method": "map", "max_iter": 20}),
    "poisson_lds_nuts": Case(
        zoo.poisson_lds(1), COUNTS[0], {"method": "nuts", **CHAINS, "num_samples": 60}
    ),
    "poisson_lds_ard_em_trials": Case(
        zoo.poisson_lds(2, ard=True),
        COUNTS,
        {"method": "em", "max_iter": 10},
        {"inputs": INPUTS, "exposure": EXPOSURE},
    ),
    "gauss_markov_cubature_map": Case(
        NONLINEAR, MONTHLY, {"method": "map", "max_iter": 20, "handler": CUBATURE}
    ),
    "gauss_markov_pmmh": Case(
        NONLINEAR, MONTHLY, {"method": "pmmh", "num_particles": 100, **CHAINS}
    ),
    "flow_lds_map": Case(zoo.flow_lds(1, num_bins=3), MONTHLY, {"method": "map", "max_iter": 20}),
}

PARTS, REGIMES = ("states", "predict", "components"), ("states", "predict", "regimes")
EM = {"method": "em", "max_iter": 10, "num_starts": 1}
# Models and options that came after the first release.
CASES = FIRST_CASES | {
    "structural_nuts_inputs": Case(
        zoo.structural(c.trend(damped=True), c.seasonal(4), c.regression()),
        MONTHLY[["a"]],
        {"method": "nuts", **CHAINS, "num_chains": 1},
        {"inputs": INPUTS[0]},
        by_step=PARTS,
    ),
    "structural_cycle_drift_map_channels": Case(
        zoo.structural(
            c.level(), c.cycle(), c.seasonal(6.5, harmonics=1), c.regression(drift_sd=None)
        ),
        WEEKLY[["a", "b"]],
        QUICKLY,
        {"inputs": INPUTS[0]},
        by_step=PARTS,
    ),
    "structural_arima_maximum_likelihood_map": Case(
        zoo.structural(
            c.arima((1, 1, 1), (0, 0, 1, 4)), c.regression(), noise_sd=0, maximum_likelihood=True
        ),
        MONTHLY[["b"]],
        QUICKLY,
        {"inputs": INPUTS[0]},
        by_step=PARTS,
    ),
    "structural_student_t_map": Case(
        zoo.structural(c.level(), family="student_t"), MONTHLY[["b"]], QUICKLY, by_step=PARTS
    ),
    "structural_poisson_sparse_map": Case(
        zoo.structural(c.level(), c.regression(sparse=True), family="poisson"),
        COUNTS[0, :, :1],
        QUICKLY,
        {"inputs": INPUTS[0], "exposure": EXPOSURE},
        by_step=PARTS,
    ),
    "structural_negative_binomial_map_trials": Case(
        zoo.structural(c.level(), family="negative_binomial"), COUNTS[..., :1], QUICKLY
    ),
    "structural_binomial_map": Case(
        zoo.structural(c.level(), family="binomial"),
        np.minimum(COUNTS[0, :, :1], 40),
        QUICKLY,
        {"exposure": TRIES},
    ),
    "two_sums_map": Case(
        two_sums,
        {"first": MONTHLY[["a"]], "second": MONTHLY[["b"]]},
        QUICKLY,
        ahead={"num_steps": AHEAD, "site": "first"},
        path="first_path",
    ),
    "continuous_lds_map": Case(
        zoo.continuous_lds(2), UNEVEN, QUICKLY, ahead={"times": UNEVEN.index[-1] + np.array([1, 4])}
    ),
    "dynamic_factor_lags_vbem": Case(
        zoo.dynamic_factor(1, lags=2),
        MONTHLY,
        {"method": "vbem", "max_iter": 10, "num_samples": 20},
        by_step=("states", "predict"),
    ),
    "nowcast_em": Case(zoo.nowcast(1), MIXED, EM, ahead={"num_steps": 2, "site": "quarterly"}),
    "nowcast_blocks_outliers_gibbs": Case(
        zoo.nowcast(2, lags=2, blocks={"all": [*"abc"], "some": [*"ac"]}, outliers=True),
        MIXED,
        {"method": "gibbs", **CHAINS},
        ahead={"num_steps": 2, "site": "quarterly"},
    ),
    "switching_lds_em": Case(zoo.switching_lds(1, 2), MONTHLY, EM, by_step=REGIMES),
    "switching_lds_recurrent_poisson_em": Case(
        zoo.switching_lds(1, 2, "poisson", recurrent=True), COUNTS[0], EM, by_step=REGIMES
    ),
    "markov_switching_gibbs": Case(
        zoo.markov_switching(2, switching_variance=True),
        MONTHLY,
        {"method": "gibbs", **CHAINS},
        by_step=("predict", "regimes"),
    ),
    "markov_switching_autoregression_map": Case(
        zoo.markov_switching(2, order=2), MONTHLY[["a"]], QUICKLY, by_step=REGIMES
    ),
}


def label(path):
    return f"{path.parent.name}-{path.stem}"


def covariates(case, steps):
    return {name: values[..., steps, :] for name, values in case.covariates.items()}


def results(fit, case):
    """What a fit holds and computes, as plain lists."""

    def plain(array):
        labels = {dim: [str(x) for x in array.get_index(dim)] for dim in array.dims}
        return {"labels": labels, "values": array.to_numpy().ravel().tolist()}

    ahead = fit.forecast(**case.ahead, covariates=covariates(case, slice(NUM_STEPS, None)))
    found = {f"forecast {name}": plain(ahead[name]) for name in ("mean", "sd")}
    for method in case.by_step:
        result = getattr(fit, method)(site=case.path)
        means = result if method == "regimes" else result["mean"]
        found[f"last {method}"] = plain(means.isel(time=[-1]))
    for name, draws in fit.posterior.data_vars.items():
        found[f"posterior {name}"] = plain(draws.isel(chain=[-1], draw=[-1]))
    return found


def write(folder, names):
    warnings.simplefilter("ignore", ssm.FitWarning)  # the runs are too short to converge
    for name in names or CASES:
        case = CASES[name]
        given = covariates(case, slice(NUM_STEPS))
        fit = ssm.fit(case.model, case.y, covariates=given, progress=False, **case.options)
        fit.save(folder / f"{name}.nc")
        expected = {"problems": fit.problems, "results": results(fit, case)}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:])
