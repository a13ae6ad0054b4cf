"""Gibbs at its defaults, on real data."""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd

import ssm_ppl as ssm
from inference.report import check, data_file
from models import fred_md, us_macro

SEEDS = range(3)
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


def first_fits():
    """Gibbs at its defaults: seeds of three that pass, and the least size of loadings and noise"""
    for label, model, table in problems():
        fits, began = [], time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.FitWarning)
            fits += [ssm.fit(model, table, method="gibbs", seed=x, progress=False) for x in SEEDS]
        seconds = (time.perf_counter() - began) / len(SEEDS)
        sizes = [az.ess(fit.posterior[["loadings", "obs_noise_var"]]) for fit in fits]
        least = np.min([x.min() for size in sizes for x in size.data_vars.values()])
        failures = " ".join(problem.split(". ")[0] for fit in fits for problem in fit.problems)
        thinning = [fit.record.outcome.thinning for fit in fits]
        check(f"{label}: passed", sum(x.converged for x in fits), least=len(SEEDS), note=failures)
        check(f"{label}: size", least, least=400, note=f"thinning {thinning}, {seconds:.0f} s each")
