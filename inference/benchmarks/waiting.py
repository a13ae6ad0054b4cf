"""What a forecaster waits for: a forecast, one more month, a new process, and one more row."""

import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
import pandas as pd

import ssm_ppl as ssm
from inference.benchmarks.timing import milliseconds, once, side_by_side
from inference.report import check, data_file
from models import us_macro
from ssm_ppl import components as c
from ssm_ppl.infer.flat_density import flatten_model


def airline():
    file = data_file("airline.csv")
    return file and np.log(pd.read_csv(file, index_col=0).iloc[:, -1])


def fit_of(y, **options):
    return ssm.fit(ssm.zoo.structural(c.trend(), c.seasonal(12)), y, progress=False, **options)


def results():
    """each result of a new NUTS fit over that fit, both compiled"""
    if (y := airline()) is None:
        return
    asked = {
        "forecast(12)": lambda fit: fit.forecast(12),
        "states()": lambda fit: fit.states(),
        "components()": lambda fit: fit.components(),
        "predict()": lambda fit: fit.predict(),
        "idata": lambda fit: fit.idata,
    }
    rounds = []
    for seed in range(6):
        began, fit = time.perf_counter(), fit_of(y, seed=seed)
        rounds.append(
            [time.perf_counter() - began, *(once(partial(x, fit)) for x in asked.values())]
        )
    fitting, *others = np.median(rounds[1:], 0)
    for name, own in zip(asked, others, strict=True):
        most = 0.3 if name.startswith("forecast") else None
        check(name, own / fitting, most=most, note=milliseconds(own, fitting))


@contextmanager
def compiling():
    """The seconds that go to tracing, lowering and compiling."""
    spent = []

    def listen(event, seconds, **_):
        spent.extend([seconds] * event.startswith("/jax/core/compile/"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield spent
    jax.monitoring.unregister_event_duration_listener(listen)


def lengths():
    """fits and forecasts at eight successive lengths, and horizons 9 to 12"""
    if (y := airline()) is None:
        return
    # The second eight cross from one padded length to the next, which is the worst case.
    for last in (144, 116):
        jax.clear_caches()
        totals = []
        for length in range(last - 7, last + 1):
            with compiling() as spent:
                fit_of(y[:length]).forecast(9 + length % 4)
            totals.append(sum(spent))
        label = f"compiling for lengths {last - 7} to {last}, over the first"
        check(label, sum(totals) / totals[0], most=2.5, note=f"{totals[0]:.1f} s")
    growth = np.log(ssm.datasets.us_macro()[["realgdp", "realcons", "realinv"]]).diff()[1:194]
    factors = ssm.fit(ssm.zoo.lds(2), growth, method="em", progress=False)
    for label, fit in {
        "trend and season": fit_of(y[:129], method="map"),
        "lds(2)": factors,
    }.items():
        model, calls = fit.record.model, []
        for program in (model.padded, model.program):
            flat = flatten_model(program, tuple(program.trace.values()), True)
            calls.append(partial(flat.compile(program), flat.start))
        padded, plain = side_by_side(*calls)
        note = milliseconds(padded, plain)
        check(f"{label}: the gradient with 15 rows of padding", padded / plain, most=1.3, note=note)


def job(folder):
    y = airline()
    ssm.enable_cache(folder)
    print(once(lambda: fit_of(y).forecast(12)))


def disk_cache():
    """a fit and its forecast in a second process over the first, imports apart"""
    if airline() is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", f"import {__name__} as own; own.job({folder!r})"]
        first, second = (float(subprocess.check_output(command)) for _ in range(2))
    check(
        "with enable_cache", second / first, most=0.4, note=f"{second:.1f} s against {first:.1f} s"
    )


def update():
    """dynamic_factor(3) by NUTS on the US macro data, with one more row"""
    y = us_macro.load()
    fit = partial(ssm.fit, ssm.zoo.dynamic_factor(3), progress=False)
    old = fit(y[:-8])
    refit, times = once(partial(fit, y[:-7])), []
    for stop in (-7, -6):
        began, old = time.perf_counter(), old.update(y[:stop], progress=False)
        times.append(time.perf_counter() - began)
    for label, own in zip(("the first update", "the next"), times, strict=True):
        check(
            f"{label}, over a compiled refit",
            own / refit,
            most=0.2,
            note=f"{own:.1f} s against {refit:.0f} s",
        )
