"""Gibbs and NUTS at their defaults, on real data."""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import ssm_ppl as ssm
from inference.report import check, data_file
from models import fred_md, us_macro

SEEDS = range(3)
# Twice the gradients that NUTS may spend on an effective draw: its cost in the model's own sites.
DEAREST = {"plankton, dynamic_factor(3)": 2470, "sunspots, lds(2)": 1680, "macro, lds(2)": 316}
PLANKTON = ["Cryptomonas", "Diatoms", "Greens", "Unicells", "Other.algae"]


def problems():
    """Each label, model and table whose data is here."""
    zoo, macro = ssm.zoo, us_macro.load()
    if file := data_file("lake_wa_plankton.csv"):
        table = pd.read_csv(file).query("1980 <= Year <= 1989")
        yield "plankton, dynamic_factor(3)", zoo.dynamic_factor(3), table[PLANKTON]
    yield "macro, dynamic_factor(3)", zoo.dynamic_factor(3), macro
    yield "macro, lds(2)", zoo.lds(2), macro
    if file := data_file("airquality.csv"):
        yield "air, lds(2)", zoo.lds(2), pd.read_csv(file).iloc[:, :4]
    if file := data_file("global_temp.csv"):
        yield "temperature, lds(1)", zoo.lds(1), pd.read_csv(file, index_col=0)
    yield "sunspots, lds(2)", zoo.lds(2), ssm.datasets.sunspots()
    if file := data_file("harbor_seal_wa.csv"):
        yield "seals, lds(1)", zoo.lds(1), pd.read_csv(file, index_col=0)
    if file := data_file("fred_md.csv"):
        yield "FRED-MD, dynamic_factor(4)", zoo.dynamic_factor(4), fred_md.read_panel(file)


def least_size(posterior):
    return min(float(x.min()) for x in az.ess(posterior).data_vars.values())


def sample(label, model, table, method):
    fits, began = [], time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.FitWarning)
        fits += [ssm.fit(model, table, method=method, seed=x, progress=False) for x in SEEDS]
    note = f"{(time.perf_counter() - began) / len(SEEDS):.0f} s each"
    if method == "gibbs":
        note += f", thinning {[fit.record.outcome.thinning for fit in fits]}"
    failures = " ".join(problem.split(". ")[0] for fit in fits for problem in fit.problems)
    least = min(least_size(fit.posterior[["loadings", "obs_noise_var"]]) for fit in fits)
    check(
        f"{label}, {method}: passed", sum(x.converged for x in fits), least=len(fits), note=failures
    )
    check(f"{label}, {method}: size", least, least=400, note=note)
    return fits


def gradients_per_draw(fit):
    checked = [name for name in fit.posterior if not name.endswith("_precision")]
    return fit.record.outcome.statistics["n_steps"].sum() / least_size(fit.posterior[checked])


def invariants(sites):
    """The noise, the trace of A and the variances of the channels' shocks, by chain and draw."""
    A, C = sites["transition"], sites["loadings"]
    shocks = np.linalg.diagonal(C @ sites.get("state_noise_cov", np.eye(A.shape[-1])) @ C.mT)
    return np.dstack([np.log(sites["obs_noise_var"]), np.linalg.trace(A), np.log(shocks)])


def largest_gap(left, right):
    """Between the means of what needs no alignment, in Monte Carlo errors."""

    def moments(fits):
        draws = [invariants(fit.record.draws.values) for fit in fits]
        columns = np.concatenate(draws)
        return columns.mean((0, 1)), columns.var((0, 1)) / effective_sample_size(columns)

    (one, one_error), (other, other_error) = moments(left), moments(right)
    return np.max(np.abs(one - other) / np.sqrt(one_error + other_error))


def first_fits():
    """of three seeds at the defaults: those that pass, and the least size of loadings and noise"""
    for label, model, table in problems():
        gibbs = sample(label, model, table, "gibbs")
        if label.startswith("FRED-MD"):
            continue
        nuts = sample(label, model, table, "nuts")
        cost, most = max(map(gradients_per_draw, nuts)), DEAREST.get(label)
        check(f"{label}: gradients per effective draw", cost, most=most and most / 2)
        check(f"{label}: largest gap of the two", largest_gap(gibbs, nuts), most=4)
