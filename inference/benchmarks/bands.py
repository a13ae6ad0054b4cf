"""The default bands on long, strongly seasonal series that had no part in choosing the priors."""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import ssm_ppl as ssm
from inference.benchmarks.m3 import NUTS
from inference.report import check, data_file
from ssm_ppl import components as c

YEARS_AHEAD, PROB = 2, 0.9
# By period, the lengths of the training data. Series share them, and so share compiled code.
ORIGINS = {12: range(96, 169, 12), 4: range(56, 101, 8)}
# The trend, the other options of the model, and those of its fit.
VARIANTS = {
    "default": (c.trend(damped=True), {}, NUTS),
    "no priors": (
        c.trend(damped=True),
        {"maximum_likelihood": True},
        {"method": "map", "num_starts": 1, "progress": False},
    ),
    "steady slope": (c.trend(slope_sd=0), {}, NUTS),
}


def logged_series():
    """By period, and then by name."""
    seats, weekly = ssm.datasets.seatbelts(), ssm.datasets.co2().squeeze()
    co2 = weekly.groupby([weekly.index.year, weekly.index.month]).mean()
    found = {12: {"co2, 1970-85": co2[-384:-192], "co2, 1986-2001": co2[-192:]}, 4: {}}
    found[12] |= {name: seats[name] for name in ("drivers", "front", "rear", "kms")}
    for name, period in (("airline", 12), ("ukgas", 4)):
        if file := data_file(f"{name}.csv"):
            found[period][name] = pd.read_csv(file).iloc[:, 1]
    return {
        period: {name: np.log(y.to_numpy(float)) for name, y in own.items()}
        for period, own in found.items()
        if own
    }


def late_over_early(fit, period):
    """The mean square of the one-step residuals in the data's second half, over the first's."""
    early, late = np.array_split(fit.residuals().to_numpy()[period + 2 :, 0] ** 2, 2)
    return late.mean() / early.mean()


def back_test(variant, period, series):
    """A row for each series and origin."""
    trend, options, method = VARIANTS[variant]
    horizon = YEARS_AHEAD * period
    past = {
        (name, length): y[:length]
        for length in ORIGINS[period]
        for name, y in series.items()
        if length + horizon <= len(y)
    }
    fits = ssm.fit_each(ssm.zoo.structural(trend, c.seasonal(period), **options), past, **method)
    last = dict(past.keys())
    for name, length in past:
        fit = fits.pop((name, length))
        ahead = fit.forecast(horizon, num_draws=1).isel(channel=0)
        errors = (series[name][length : length + horizon] - ahead["mean"]) / ahead["sd"]
        is_last = variant == "default" and length == last[name]
        yield {
            "variant": variant,
            "series": name,
            "coverage": float(np.mean(np.abs(errors) < norm.ppf((1 + PROB) / 2))),
            "sd": float(ahead["sd"][-1]),
            "change": late_over_early(fit, period) if is_last else np.nan,
        }


def bands():
    """90% bands of a damped trend and season in logs, two years ahead of each origin"""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.FitWarning)  # of the short chains
        rows = pd.DataFrame(
            row
            for period, series in logged_series().items()
            for variant in VARIANTS
            for row in back_test(variant, period, series)
        )
    means = rows.groupby(["variant", "series"]).mean()
    for name, own in means.loc["default"].iterrows():
        others = "; ".join(
            f"{x} {means.loc[(x, name), 'coverage']:.3f}, "
            f"last sd × {means.loc[(x, name), 'sd'] / own['sd']:.2f}"
            for x in list(VARIANTS)[1:]
        )
        note = f"{others}; late over early variance {own['change']:.2f}"
        check(f"{name}, coverage", own["coverage"], note=note)
    for variant in VARIANTS:
        targets = {"least": 0.85, "most": 0.95} if variant == "default" else {}
        check(f"all series, {variant}", means.loc[variant, "coverage"].mean(), **targets)
