"""All monthly series of M3 by MAP, beside statsforecast's AutoETS, here and on a cluster."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ssm_ppl as ssm
from inference.benchmarks.m3 import takes_logs
from inference.report import check, data_file
from ssm_ppl import components as c

HORIZON = 18
# statsforecast holds pandas back, so it may live in an environment of its own.
PEER = os.environ.get("SSM_PPL_STATSFORECAST_PYTHON", sys.executable)
AUTO_ETS = """
import sys, time, numpy as np
from statsforecast.models import AutoETS
data = dict(np.load(sys.argv[1]))
began = time.process_time()
series = (y[:length] for y, length in zip(data["train"], data["lengths"]))
found = [AutoETS(season_length=12).forecast(y, 18, level=[90])["mean"] for y in series]
np.savez(sys.argv[2], mean=found, seconds=time.process_time() - began)
"""


def monthly_series():
    if not (file := data_file("m3_monthly.npz")):
        return None, None
    data = dict(np.load(file))
    return [y[:length] for y, length in zip(data["train"], data["lengths"], strict=True)], data[
        "test"
    ]


def forecasts(series, damped=True, **options):
    logged = np.array([takes_logs(y, 12) for y in series])
    given = {i: np.log(y) if logged[i] else y for i, y in enumerate(series)}
    model = ssm.zoo.structural(c.trend(damped=damped), c.seasonal(12))
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):
        fits = ssm.fit_each(model, given, method="map", progress=False, **options)
        mean = fits.forecast(HORIZON, progress=False, **options)["mean"].to_numpy().copy()
    mean[logged] = np.exp(mean[logged])
    return mean, len(fits.warnings)


def accuracy(series, actual, mean):
    errors, scales = np.abs(actual - mean), [np.abs(y[12:] - y[:-12]).mean() for y in series]
    return np.mean(200 * errors / (np.abs(actual) + np.abs(mean))), np.mean(errors.mean(1) / scales)


def auto_ets():
    if subprocess.run([PEER, "-c", "import statsforecast"], capture_output=True).returncode:
        print("  Skipped: set SSM_PPL_STATSFORECAST_PYTHON to a Python that has statsforecast.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "found.npz"
        subprocess.run([PEER, "-c", AUTO_ETS, data_file("m3_monthly.npz"), file], check=True)
        return dict(np.load(file))


def m3_by_map():
    """a damped trend and season on 1428 monthly series, compilation included, against AutoETS"""
    series, actual = monthly_series()
    if series is None or not (peer := auto_ets()):
        return
    began = time.process_time()
    mean, num_warned = forecasts(series)
    ours, theirs = (float(x) / len(series) for x in (time.process_time() - began, peer["seconds"]))
    note = f"{ours:.3f} s a series against {theirs:.3f} s; {num_warned} series warned"
    check("CPU time over AutoETS's", ours / theirs, most=2, note=note)
    scores = (accuracy(series, actual, x) for x in (mean, peer["mean"]))
    for name, own, other in zip(("sMAPE", "MASE"), *scores, strict=True):
        check(name, own, most=round(other, 3))


def cluster():
    """a third of those series on two Dask workers: the cost of one, to them and to the client"""
    from distributed import Client

    series, _ = monthly_series()
    if series is None:
        return
    series = series[::3]
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:

        def spent():
            return np.array([sum(client.run(time.process_time).values()), time.process_time()])

        forecasts(series[::8], executor=client)  # the workers compile
        before = spent()
        forecasts(series, executor=client)
        workers, own = (spent() - before) / len(series)
    check("CPU seconds of a worker", workers)
    check("CPU seconds of the client and the scheduler", own)
    check("hours for a million on a hundred cores, estimated", 1e6 * max(workers / 100, own) / 3600)


def page_views():
    """a back-test of daily page views, a year ahead from 11 origins, against Prophet's 0.786"""
    if not (file := data_file("peyton_manning.csv")):
        return
    y = pd.read_csv(file, index_col=0, parse_dates=True).iloc[:, 0].asfreq("D")
    events = pd.read_csv(data_file("peyton_holidays.csv")).groupby("holiday")["ds"].apply(list)
    model = ssm.zoo.structural(
        c.level(),
        c.seasonal(7, sd=0),
        c.seasonal(365.25, harmonics=10, sd=0, name="year"),
        c.arima((1, 0, 0)),
        c.holidays(events.to_dict(), after=1),
    )
    origins = pd.date_range("2010-02-15", periods=11, freq="180D")
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):  # of one unseen day
        result = ssm.backtest(model, y, origins=origins, horizon=365, method="map", progress=False)
    row = result.summary(0.8).iloc[0]
    note = f"{int(result.forecasts['actual'].count())} forecasts"
    check("root mean square error", row["rmse"], most=0.66, note=note)
    check("coverage of 80% bands", row["coverage"])
