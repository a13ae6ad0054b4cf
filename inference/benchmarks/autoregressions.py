"""Back-tests of the VAR on six US series, over their last 80 quarters."""

import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR

import ssm_ppl as ssm
from inference.report import check, data_file

LAGS, NUM_QUARTERS, HORIZON = 5, 80, 4


def quarterly_levels():
    if not (file := data_file("bvar_fredqd.csv")):
        return None
    table = pd.read_csv(file, index_col=0, parse_dates=True).to_period("Q")
    return np.log(table.drop(columns="FEDFUNDS")).join(table["FEDFUNDS"])


def backtest(y, stride, volatility):
    """Each origin has a fit of its own, by one short chain, which warns that it is short."""
    origins = list(y.index[-NUM_QUARTERS - 1 : -1 : stride])
    options = {"num_chains": 1, "num_warmup": 300, "num_samples": 240, "progress": False}
    model = ssm.zoo.var(LAGS, volatility=volatility)
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):
        result = ssm.backtest(model, y, origins=origins, horizon=HORIZON, **options)
    check(f"{volatility=}: origins that failed", len(result.failures), most=0)
    return result


def check_ratios(label, ratios):
    note = ", ".join(f"{name} {x:.2f}" for name, x in ratios.items())
    check(f"{label}, mean over series", ratios.mean(), most=1, note=note)


def var_forecasts():
    """root mean square error from each of 80 origins, over that of least squares"""
    if (y := quarterly_levels()) is None:
        return
    found = backtest(y, 1, False).forecasts
    pasts = (y[:origin].to_numpy() for origin in found.indexes["origin"])
    peer = np.array([VAR(x).fit(LAGS).forecast(x[-LAGS:], HORIZON) for x in pasts])
    ours, theirs = (
        np.sqrt(((found["actual"] - x) ** 2).mean("origin")) for x in (found["mean"], peer)
    )
    for step in 1, HORIZON:
        check_ratios(f"{step} ahead", (ours / theirs).isel(step=step - 1).to_pandas())


def var_volatility_forecasts():
    """CRPS with volatility=True over that without, for the year after each of 20 origins"""
    if (y := quarterly_levels()) is None:
        return
    moving, constant = (backtest(y, HORIZON, x).summary() for x in (True, False))
    check_ratios("CRPS", moving["crps"] / constant["crps"])
    note = f"{constant['coverage'].mean():.2f} without"
    check("coverage of 90% bands", moving["coverage"].mean(), note=note)
