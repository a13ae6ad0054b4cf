"""One default model on all monthly and quarterly series of the M3 competition."""

import time

import numpy as np

import ssm_ppl as ssm
from inference.report import check, data_file
from ssm_ppl import components as c

# The period, and Theta's published sMAPE and MASE.
SETS = {"quarterly": (4, 9.20, 1.117), "monthly": (12, 13.86, 0.864)}
# Enough for a forecast, though some series will warn of a low effective size.
NUTS = {"num_chains": 1, "num_warmup": 150, "num_samples": 200, "progress": False}


def takes_logs(y, period):
    """If the changes of the logs have the higher normal likelihood, as a density of y."""

    def log_spread(x):
        changes = np.diff(x)
        yearly = changes[period:] - changes[:-period]
        return np.log(min(np.mean(changes**2), np.mean(yearly**2) / 2)) / 2

    return y.min() > 0 and log_spread(np.log(y)) + np.log(y).mean() < log_spread(y)


def scores(y, actual, period, point, lower, upper):
    errors = np.abs(actual - point)
    return (
        np.mean(200 * errors / (np.abs(actual) + np.abs(point))),
        errors.mean() / np.abs(y[period:] - y[:-period]).mean(),
        np.mean((lower <= actual) & (actual <= upper)),
    )


def m3():
    """damped trend and season by NUTS, on logs or not by one rule"""
    for label, (period, smape, mase) in SETS.items():
        if not (file := data_file(f"m3_{label}.npz")):
            continue
        data, began = dict(np.load(file)), time.perf_counter()
        # By length, so that forecasts which share their code follow one another.
        series = {
            i: data["train"][i, : data["lengths"][i]] for i in np.argsort(data["lengths"]).tolist()
        }
        logged = {i for i, y in series.items() if takes_logs(y, period)}
        fits = ssm.fit_each(
            ssm.zoo.structural(c.trend(damped=True), c.seasonal(period)),
            {i: np.log(y) if i in logged else y for i, y in series.items()},
            **NUTS,
        )
        note, rows = f"{len(fits)} fits in {time.perf_counter() - began:.0f} s", []
        for i, y in series.items():
            ahead = fits.pop(i).forecast(data["test"].shape[1]).isel(channel=0)
            found = np.array([ahead["mean"], *np.quantile(ahead["draws"], [0.05, 0.95], axis=0)])
            rows.append(
                scores(y, data["test"][i], period, *(np.exp(found) if i in logged else found))
            )
        found = np.mean(rows, axis=0)
        check(f"{label}, sMAPE", found[0], most=smape, note=note)
        check(f"{label}, MASE", found[1], most=mase, note=f"{len(logged)} on logs")
        check(f"{label}, coverage of 90% intervals", found[2], least=0.85, most=0.95)
