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
import numpyro.distributions as dist
import pandas as pd

import ssm_ppl as ssm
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


def swing(state, t, parameters):
    return parameters["pull"] * jnp.sin(state)


def seen_thrice(state, t, parameters):
    return state * jnp.array([1.0, 0.5, -1.0])


class Case(NamedTuple):
    model: Callable
    y: Any
    options: dict
    covariates: dict = {}  # noqa: RUF012


NONLINEAR = zoo.gauss_markov(swing, seen_thrice, 1, parameters={"pull": dist.Normal(1, 0.3)})
CUBATURE = partial(ssm.handlers.gaussian_filter, rule="cubature")

CASES = {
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


def label(path):
    return f"{path.parent.name}-{path.stem}"


def covariates(case, steps):
    return {name: values[..., steps, :] for name, values in case.covariates.items()}


def results(fit, case):
    """What a fit holds and computes, as plain lists."""

    def plain(array):
        labels = {dim: [str(x) for x in array.get_index(dim)] for dim in array.dims}
        return {"labels": labels, "values": array.to_numpy().ravel().tolist()}

    ahead = fit.forecast(AHEAD, covariates=covariates(case, slice(NUM_STEPS, None)))
    found = {f"forecast {name}": plain(ahead[name]) for name in ("mean", "sd")}
    found["last states"] = plain(fit.states()["mean"].isel(time=[-1]))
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
