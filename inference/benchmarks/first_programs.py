"""Volatility, VARs and Gaussian processes by NUTS at its defaults, on real data."""

import time
import warnings

import numpy as np
import pandas as pd

import ssm_ppl as ssm
from inference.benchmarks.autoregressions import quarterly_levels
from inference.benchmarks.first_fits import SEEDS, least_size
from inference.benchmarks.gpfa import NUM_TRAINING, reach_counts
from inference.likelihoods import data
from inference.report import check
from models import us_macro
from ssm_ppl import components as c
from ssm_ppl import zoo

# stochvolTMB's maximum on the S&P returns.
LEVERAGE = -0.748695


def sample(label, model, y, **options):
    if y is None:
        return []
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):
        fits = [ssm.fit(model, y, seed=x, progress=False, **options) for x in SEEDS]
    seconds = (time.process_time() - began) / len(fits)
    failures = " ".join(problem.split(". ")[0] for fit in fits for problem in fit.problems)
    check(f"{label}: passed", sum(x.converged for x in fits), least=len(fits), note=failures)
    note = f"{seconds:.0f} CPU s each, thinning {[fit.record.outcome.thinning for fit in fits]}"
    least = min(least_size(_moving(fit.posterior)) for fit in fits)
    check(f"{label}: size", least, least=400, note=note)
    return fits


def _moving(posterior):
    """A walk's first step is zero in every draw, and an unused ARD precision has no scale."""
    kept = posterior[[name for name in posterior if not name.endswith("_precision")]]
    return kept.isel(time=slice(1, None), missing_dims="ignore")


def first_volatilities():
    """of three seeds at the defaults: those that pass, and the least size of any site"""
    model, inflation = zoo.structural(c.level(), volatility=True), data.trend_inflation()["y"]
    sample("inflation, level", model, inflation)
    sample("pound", zoo.stochastic_volatility(), data.series("sv_pound_dollar"))
    sample("S&P, Student-t", zoo.stochastic_volatility("student_t"), spy := data.series("sv_spy"))
    for fit in sample("S&P, leverage", zoo.stochastic_volatility(leverage=True), spy):
        mean, sd = fit.summary().loc["leverage", ["mean", "sd"]]
        note = f"{mean:.3f} ± {sd:.3f}"
        check("its leverage, off by so many sds", abs(mean - LEVERAGE) / sd, most=2, note=note)
    for label, skew in ("both", False), ("and skew", True):
        model = zoo.stochastic_volatility("student_t", leverage=True, skew=skew)
        sample(f"S&P's first 1500 days, {label}", model, None if spy is None else spy[:1500])
    sample("macro, 2 factors", zoo.dynamic_factor(2, volatility=True), us_macro.load())


def first_vars():
    """likewise"""
    if (table := data.table("lutkepohl", index_col=0)) is not None:
        sample("Lütkepohl's growth rates, var(2)", zoo.var(2), np.log(table).diff()[1:])
    sample("US levels, var(5)", zoo.var(5), levels := quarterly_levels())
    if (table := data.table("primiceri_usmacro", index_col=0)) is not None:
        table.index = pd.period_range("1953Q1", periods=len(table), freq="Q")
    for fit in sample("Primiceri, var(2) with volatility", zoo.var(2, volatility=True), table):
        sd = fit.volatility()["mean"].sel(shock="tbi").to_pandas()
        gap, note = (sd.idxmax() - pd.Period("1980Q4")).n, f"{sd.max():.2f} in {sd.idxmax()}"
        check("the bill rate's peak, quarters from 1980Q4", abs(gap), most=4, note=note)
    sample("US levels, var(5) with volatility", zoo.var(5, volatility=True), levels)


def first_processes():
    """likewise"""
    if motorcycle := data.motorcycle():
        sample("motorcycle, Matérn", zoo.structural(c.matern()), **motorcycle)
    if (counts := reach_counts()) is not None:
        sample("reaching, gpfa(3)", zoo.gpfa(3), np.sqrt(counts[:NUM_TRAINING]))
