"""The data of each program, as the arguments of `ssm.fit`; or None where its file is absent."""

import pandas as pd

import ssm_ppl as ssm
from inference.likelihoods import programs
from inference.report import data_file


def table(name, **options):
    return pd.read_csv(file, **options) if (file := data_file(f"{name}.csv")) else None


def series(name):
    return None if (found := table(name)) is None else found.iloc[:, -1]


def phosphorus():
    if (found := table("phosphorus")) is None:
        return None
    return {"y": found[["lP"]], "covariates": {"discharge": found["lQ"], "censored": found["cc"]}}


def chickenpox():
    if (counts := table("chickenpox", index_col=0, parse_dates=True)) is None:
        return None
    vaccine = 1.0 * (counts.index >= "2013-09")
    return {"y": counts, "covariates": {"total": counts.sum(axis=1), "vaccine": vaccine}}


def motorcycle():
    if (found := table("mcycle")) is None:
        return None
    standard = (found - found.mean()) / found.std()
    return {"y": standard[["accel"]], "covariates": {"times": standard["time"]}}


def trend_inflation():
    return {"y": ssm.datasets.us_macro()[["infl"]].iloc[1:]}  # the first is a filler


def epidemic():
    truth = {"contact": 0.45, "recovery": 0.2, "sd": 0.1}
    return {"y": ssm.simulate(programs.epidemic, truth, shape=(60, 1))["y"]}
