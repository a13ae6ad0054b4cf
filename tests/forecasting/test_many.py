"""Long tables, forecasts of all series, and executors."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ssm_ppl as ssm
from ssm_ppl import components as c
from tests.forecasting import test_backtest
from tests.program.walk import emit, positive, walk_data

slow = pytest.mark.slow
MAP = {"method": "map", "progress": False}
MODEL = test_backtest.MODEL
DAYS = pd.date_range("2024-01-01", periods=40)


def long_table(count):
    """In the order of the days. The stores open on different days, and one has bad data."""
    parts = [
        pd.DataFrame(
            {
                "date": DAYS,
                "store": f"s{i}",
                "sales": walk_data(40, i)[:, 0],
                "price": np.cos(i + np.arange(40.0)),
            }
        )[8 + i % 5 :]
        for i in range(count)
    ]
    table = pd.concat(parts).sort_values("date", kind="stable", ignore_index=True)
    table.loc[(table["store"] == "s2") & (table["date"] == DAYS[20]), "sales"] = np.inf
    return table[table["date"] < DAYS[-3]].drop(columns="price"), table.drop(columns="sales")


def fit_stores(count, **options):
    sales, prices = long_table(count)
    with pytest.warns(ssm.FitWarning, match="1 series failed.*'s2'.*holds inf"):
        fits = ssm.fit_each(
            MODEL, sales, by="store", covariates={"inputs": prices}, **MAP | options
        )
    return fits, fits.forecast(
        3, covariates={"inputs": prices}, executor=options.get("executor"), progress=False
    )


def test_a_long_table_gives_each_series_its_own_fit_and_forecast():
    (sales, prices), (fits, ahead) = long_table(4), fit_stores(4)
    assert list(fits) == list(ahead.indexes["series"]) == ["s0", "s1", "s3"]
    assert ahead["draws"].dims == ("draw", "series", "step")
    own, inputs = (x[x["store"] == "s3"].drop(columns="store") for x in (sales, prices))
    alone = ssm.fit(MODEL, own, covariates={"inputs": inputs}, **MAP)
    expected, found = alone.forecast(3, covariates={"inputs": inputs}), ahead.sel(series="s3")
    np.testing.assert_allclose(found["mean"], expected["mean"][:, 0], rtol=1e-4)
    np.testing.assert_array_equal(found["time"], DAYS[-3:])
    assert abs(np.corrcoef(ahead["draws"][:, :2, 0].T)[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda x: x, {"by": "shop"}, "must name a column.*'store'"),
        (lambda x: x.assign(store=x["store"].mask(x.index == 3)), {"by": "store"}, "Row 3"),
        (lambda x: x, {}, "by='store'"),
        (lambda x: x, {"by": "store", "executor": "tcp://scheduler"}, "Client\\(address\\)"),
    ],
)
def test_bad_tables_and_executors_are_refused(change, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ssm.fit_each(MODEL, change(long_table(4)[0]), **MAP | options)


def assert_as_local(fits, ahead, count):
    local, expected = fit_stores(count)
    assert (list(fits), list(fits.failures)) == (list(local), list(local.failures))
    for name, own in local.items():
        xr.testing.assert_allclose(fits[name].posterior, own.posterior, rtol=1e-7)
    xr.testing.assert_allclose(ahead, expected, rtol=1e-6)


def test_an_executor_gives_what_this_process_does():
    with ThreadPoolExecutor(2) as pool:
        assert_as_local(*fit_stores(4, executor=pool), 4)
        found = test_backtest.run(executor=pool)
    xr.testing.assert_allclose(found.forecasts, test_backtest.run().forecasts)


@slow
def test_a_cluster_that_loses_a_worker_loses_no_series():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options) as client:
        (address, victim), *_ = client.run(os.getpid).items()
        killed = []

        def kill():
            def has_finished_and_is_busy(dask_worker):
                return bool(dask_worker.state.executed_count and dask_worker.state.executing_count)

            until = time.monotonic() + 300
            while time.monotonic() < until and not killed:
                if client.run(has_finished_and_is_busy, workers=[address])[address]:
                    os.kill(victim, signal.SIGKILL)
                    killed.append(victim)
                time.sleep(0.05)

        (thread := threading.Thread(target=kill)).start()
        fits, ahead = fit_stores(100, executor=client)
        thread.join()
        assert killed
        with pytest.warns(ssm.FitWarning, match="gave warnings.*did not converge"):
            short = test_backtest.run(executor=client, max_iter=1)
        assert len(short.warnings) == 2
        assert not any(client.has_what().values())
    assert_as_local(fits, ahead, 100)


NOISE = 1.0


def with_global_noise(y):
    emit(y, positive("q"), NOISE)


@slow
def test_a_worker_with_another_model_is_refused(monkeypatch):
    series, spawn = {"a": walk_data(20)}, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool:
        fits = ssm.fit_each(with_global_noise, series, executor=pool, **MAP)
        monkeypatch.setitem(globals(), "NOISE", 2.0)
        with pytest.raises(ValueError, match="model is not the one that was sent"):
            ssm.fit_each(with_global_noise, series, executor=pool, **MAP)
    with pytest.raises(ValueError, match="has changed since"):
        fits["a"].states()


@slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forks_are_refused_and_do_not_hang():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(RuntimeError, match="spawn"),
    ):
        ssm.fit_each(ssm.zoo.structural(c.level()), {"a": walk_data(20)}, executor=pool, **MAP)


def test_series_that_end_on_other_days_are_named():
    y = pd.Series(walk_data(20)[:, 0], DAYS[:20])
    fits = ssm.fit_each(lambda y: emit(y, 1.0, 1.0), {"a": y, "b": y[:-2], "c": y[2:]}, **MAP)
    with pytest.warns(ssm.FitWarning, match="Step 1 is 2024-01-21.* but not for 'b'"):
        fits.forecast(2, progress=False)
