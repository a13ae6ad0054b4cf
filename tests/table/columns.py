"""The table's columns. Each asks a fit for one result, and checks it.

A column is named after what it calls, with any variant after a colon.
"""

import copy
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ssm_ppl as ssm
from ssm_ppl import plots
from tests.table.checks import (
    assert_array,
    assert_draws_match,
    assert_figure,
    assert_finite,
    assert_html,
    assert_labelled,
    assert_table,
    assert_text,
)
from tests.table.data import AHEAD, NUM_STEPS, TRIALS, Data, by_site, times_of
from tests.table.rows import (
    ANGLES,
    DIFFUSE,
    LAST_ROW_UNUSED,
    NO_LEAVE_ONE_OUT,
    NO_STATES,
    REGIMES,
    SAMPLED,
    VAGUE_PRIOR,
)

NUM_DRAWS = 40
COLUMNS = {}


def column(name):
    def register(check):
        assert name not in COLUMNS
        COLUMNS[name] = check
        return check

    return register


# The labels and the arguments that follow from a row's data


def observed(row):
    return Data(row.data.y).table(row.emission)


def step_labels(row):
    time = times_of(row.data.table())[:NUM_STEPS]
    if row.data.has_trials and row.data.is_uneven:  # each trial has times of its own
        time = range(NUM_STEPS)
    return {"time": time, "trial": TRIALS if row.data.has_trials else None}


def cell_labels(row):
    """Quarters among months keep their own calendar."""
    own = {} if row.data.has_trials else {"time": observed(row).index}
    return step_labels(row) | own | {"channel": observed(row).columns}


def future_labels(row):
    num_past = NUM_STEPS if row.data.has_trials else len(observed(row))
    time = times_of(row.data.table(row.emission))[num_past:][:AHEAD]
    if row.data.has_trials and not row.data.is_uneven:  # the trials end at different steps
        time = range(1, AHEAD + 1)
    return cell_labels(row) | {"time": time}


def forecast_of(fit, row, **options):
    time = future_labels(row)["time"]
    horizon = {"times": time} if row.data.is_uneven else {"num_steps": len(time)}
    options = {"covariates": row.data.future} | horizon | options
    return fit.forecast(**options, num_draws=NUM_DRAWS, site=row.emission)


def vintages(row):
    """The older lacks the last six steps, and the question is of the last."""
    recent = times_of(row.data.table())[NUM_STEPS - 6 : NUM_STEPS]

    def older(table):
        times = table.index.get_level_values(-1)
        times = times.asfreq(recent.freq) if isinstance(times, pd.PeriodIndex) else times
        return table.mask(np.broadcast_to(times.isin(recent)[:, None], table.shape))

    question = {
        "channel": observed(row).columns[0],
        "time": step_labels(row)["time"][-1],
        "trial": TRIALS[0] if row.data.has_trials else None,
        "covariates": row.data.past,
    }
    return by_site(older, row.data.y), row.data.y, question


def once_determined(result, row):
    """Under a diffuse start, the first steps have no finite variance."""
    return result.isel(time=slice(NUM_STEPS // 2, None)) if row.has(DIFFUSE) else result


# How the run went


@column("method")
def _(fit, row):
    assert fit.method == row.method


@column("objective")
def _(fit, row):
    if row.has_chains:
        assert fit.objective is None
    else:
        assert_finite(fit.objective)


@column("problems")
def _(fit, row):
    assert isinstance(fit.problems, tuple)
    assert_text(" ".join(fit.problems))


@column("converged")
def _(fit, row):
    assert fit.converged is (fit.problems == ())


@column("correction")
def _(fit, row):
    is_nuts, is_approximate = row.has_chains and row.method == "nuts", "(approximate)" in repr(fit)
    assert (fit.correction is not None) == (is_nuts and is_approximate)
    if fit.correction:
        assert_finite(fit.correction.log_weights)


# The parameters


@column("params")
def _(fit, row):
    assert bool(fit.params) != row.is_fixed
    for name, value in fit.params.items():
        assert_finite(value, name)


@column("posterior")
def _(fit, row):
    assert_array(fit.posterior)
    for name, value in fit.params.items():
        assert fit.posterior[name.replace("/", ".")].shape[2:] == value.shape


@column("summary")
def _(fit, row):
    table = fit.summary()
    paths = [name for name, x in fit.posterior.items() if "time" in x.dims]
    assert bool(paths) == row.has(SAMPLED)
    assert len(table) == sum(x[0, 0].size for x in fit.posterior.drop_vars(paths).values())
    if table.empty:
        return
    if not row.is_fixed:
        assert_finite(table["mean"])
    assert ("r_hat" in table) == row.has_chains


@column("idata")
def _(fit, row):
    idata = copy.copy(fit).idata
    assert_array(idata["sample_stats"]["lp"])
    for values in idata["observed_data"].data_vars.values():
        assert_labelled(values, **step_labels(row))
    assert hasattr(idata, "log_likelihood") == (not row.has(NO_LEAVE_ONE_OUT))
    if hasattr(idata, "log_likelihood"):
        for terms in idata["log_likelihood"].data_vars.values():
            assert_array(terms)


@column("raw")
def _(fit, row):
    assert_array(fit.raw.posterior)
    assert fit.raw.params.keys() == fit.params.keys()


@column("align")
def _(fit, row):
    aligned = fit.align(site=row.path)
    assert_array(aligned.posterior)
    assert_text(repr(aligned))


@column("name_states")
def _(fit, row):
    count = 1 if row.has(NO_STATES) else fit.states(site=row.path)["mean"].shape[-1]
    names = [f"name {index}" for index in range(count)]
    assert_labelled(fit.name_states(names, site=row.path).states(site=row.path), state=names)


# States and predictions


@column("states")
def _(fit, row):
    assert_array(fit.states(site=row.path), **step_labels(row))


@column("states:filtered")
def _(fit, row):
    states = fit.states(filtered=True, site=row.path)
    assert_labelled(states, **step_labels(row))
    assert_array(once_determined(states, row))


@column("states:cov")
def _(fit, row):
    states = fit.states(cov=True, lag_cov=True, site=row.path)
    assert_array(states, **step_labels(row))
    np.testing.assert_allclose(
        np.einsum("...ii->...i", states["cov"]), states["sd"] ** 2, atol=1e-9
    )


@column("sample_states")
def _(fit, row):
    draws = fit.sample_states(NUM_DRAWS, site=row.path)
    assert_array(draws, draw=range(NUM_DRAWS), **step_labels(row))
    if row.has(NO_STATES):
        return
    states = fit.states(site=row.path)
    if row.has(REGIMES):  # these moments come from draws too, which may all miss a rare regime
        states["sd"] = np.maximum(states["sd"], draws.std("draw"))
    assert_draws_match(draws, states)


@column("predict")
def _(fit, row):
    labels = cell_labels(row)
    labels["time"] = labels["time"][: -1 if row.has(LAST_ROW_UNUSED) else None]
    assert_array(fit.predict(site=row.emission), **labels)


@column("predict:new_data")
def _(fit, row):
    reordered = by_site(lambda table: table.iloc[:, ::-1], row.data.y)
    found = fit.predict(reordered, covariates=row.data.past, site=row.emission)
    xr.testing.assert_allclose(found, fit.predict(site=row.emission), rtol=1e-9)


@column("predict:times")
def _(fit, row):
    between = [3.14, 15.9]
    found = fit.predict(times=between, site=row.emission)
    assert_array(found, **cell_labels(row) | {"time": between})


@column("residuals")
def _(fit, row):
    residuals = fit.residuals(site=row.emission)
    assert_labelled(residuals, **cell_labels(row))
    cells = observed(row).loc[TRIALS[0]] if row.data.has_trials else observed(row)
    own = residuals.sel(trial=TRIALS[0]) if row.data.has_trials else residuals
    is_seen = own.copy(data=np.array(cells.notna()))
    is_seen[-1] &= not row.has(LAST_ROW_UNUSED)
    assert once_determined(np.isfinite(own) == is_seen, row).all()


@column("forecast")
def _(fit, row):
    future = forecast_of(fit, row)
    assert_array(future, draw=range(NUM_DRAWS), **future_labels(row))
    if not row.has(ANGLES):  # whose mean is not the arithmetic one
        assert_draws_match(future["draws"], future)


@column("forecast:new_data")
def _(fit, row):
    reordered = by_site(lambda table: table.iloc[:, ::-1], row.data.y)
    # Trials that end at different steps have no dates in common.
    covariates = {
        k: x.to_numpy() if row.data.has_trials else x for k, x in row.data.covariates.items()
    }
    found = forecast_of(fit, row, y=reordered, covariates=covariates)
    xr.testing.assert_allclose(found, forecast_of(fit, row), rtol=1e-9)


@column("forecast:given")
def _(fit, row):
    first = observed(row).dropna().to_numpy()[-1:]
    given = {row.emission: first} if isinstance(row.data.y, dict) else first
    future = forecast_of(fit, row, given=given)
    assert_array(future, draw=range(NUM_DRAWS), **future_labels(row))
    known = future.isel({future["mean"].dims[-2]: 0})
    assert np.allclose(known["draws"], first[0])
    assert not known["sd"].any()


@column("update")
def _(fit, row):
    data, count = row.data, NUM_STEPS + 1
    covariates = {name: x[:count] for name, x in data.covariates.items()}
    new = fit.update(data.until(count), covariates=covariates, progress=False)
    assert_array(new.posterior)
    assert new.params.keys() == fit.params.keys()
    assert_text(repr(new), f"{count} steps")


@column("components")
def _(fit, row):
    parts = fit.components(site=row.emission)
    assert_array(parts, **cell_labels(row))
    assert all(isinstance(name, str) for name in parts.indexes["component"])


@column("components:ahead")
def _(fit, row):
    parts = fit.components(num_steps=AHEAD, covariates=row.data.future, site=row.emission)
    assert_array(parts, **future_labels(row))


@column("news")
def _(fit, row):
    old, new, question = vintages(row)
    table = fit.news(new, since=old, **question)
    assert_table(table, "actual", "expected", "weight", "impact")
    assert table.index.names == ["time", "channel"]
    before, revisions, after = (table.attrs[x] for x in ("before", "revisions", "after"))
    np.testing.assert_allclose(before + revisions + table["impact"].sum(), after, atol=1e-7)


# Regimes


@column("regimes")
def _(fit, row):
    for filtered in (False, True):
        probs = fit.regimes(filtered=filtered)
        assert_array(probs, regime=[0, 1], **step_labels(row))
        np.testing.assert_allclose(probs.sum("regime"), 1)


@column("likeliest_regimes")
def _(fit, row):
    sequence = fit.likeliest_regimes()
    assert_array(sequence, **step_labels(row))
    assert sequence.isin([0, 1]).all()


@column("durations")
def _(fit, row):
    table = fit.durations()
    assert_table(table, "expected_duration", "share", "used")
    np.testing.assert_allclose(table["share"].sum(), 1)


# Densities and replicates


@column("score")
def _(fit, row):
    assert_finite(fit.score(row.data.y, covariates=row.data.past))


@column("step_log_likelihood")
def _(fit, row):
    assert_array(fit.step_log_likelihood(site=row.path), **step_labels(row))


@column("leave_future_out")
def _(fit, row):
    result = fit.leave_future_out(NUM_STEPS - 1)
    assert_array(result["elpd"], time=step_labels(row)["time"][-1:])
    assert_finite(result.attrs["elpd"])


def assert_replicates(group, row, check=assert_array):
    assert len(group.data_vars) == len(row.data.y if isinstance(row.data.y, dict) else [None])
    for values in group.data_vars.values():
        labels = step_labels(row)
        if row.has(LAST_ROW_UNUSED):
            values, labels["time"] = values.isel(time=slice(-1)), labels["time"][:-1]
        check(values, draw=range(NUM_DRAWS), **labels)


@column("sample_posterior_predictive")
def _(fit, row):
    assert_replicates(fit.sample_posterior_predictive(NUM_DRAWS)["posterior_predictive"], row)


@column("sample_posterior_predictive:new_states")
def _(fit, row):
    keep_start = not row.has(REGIMES)
    idata = fit.sample_posterior_predictive(NUM_DRAWS, new_states=True, keep_start=keep_start)
    assert_replicates(idata["posterior_predictive"], row)


@column("sample_prior_predictive")
def _(fit, row):
    check = assert_labelled if row.has(VAGUE_PRIOR) else assert_array
    assert_replicates(fit.sample_prior_predictive(NUM_DRAWS)["prior_predictive"], row, check)


# The structure of a linear model


@column("eigenvalues")
def _(fit, row):
    modes = fit.eigenvalues(site=row.path)
    assert_array(modes[["real", "imag", "modulus"]])
    # A mode that never decays, or never turns, has an infinite time constant or period.
    assert (modes[["time_constant", "period"]] >= 0).to_array().all()


@column("factors")
def _(fit, row):
    assert_table(fit.factors(site=row.path), "variance_explained", "active")


@column("loadings")
def _(fit, row):
    assert_array(fit.loadings(site=row.emission), channel=observed(row).columns)


@column("impulse_response")
def _(fit, row):
    responses = fit.impulse_response(4, site=row.emission)
    assert_array(responses, lag=range(4), channel=observed(row).columns)


@column("impulse_response:input")
def _(fit, row):
    responses = fit.impulse_response(4, to="input", site=row.emission)
    assert_array(responses, lag=range(4), input=row.data.covariates["inputs"].columns)


@column("variance_decomposition")
def _(fit, row):
    shares = fit.variance_decomposition(3, site=row.emission)
    assert_array(shares, step=[1, 2, 3], channel=observed(row).columns)
    np.testing.assert_allclose(shares["mean"].sum("shock"), 1)


@column("volatility")
def _(fit, row):
    found = fit.volatility()
    assert_array(found, **step_labels(row))
    assert (found["mean"] > 0).all()


@column("inclusion_probabilities")
def _(fit, row):
    probs = fit.inclusion_probabilities()
    assert_array(probs, channel=observed(row).columns)
    assert all(((x >= 0) & (x <= 1)).all() for x in probs.data_vars.values())


# Displays, files and copies


def headings(row):
    title = "Nothing to fit" if row.is_fixed else f"Fit by {row.method}"
    return title, row.make_model().__name__, "step"


@column("print")
def _(fit, row):
    assert_text(str(fit), *headings(row))


@column("notebook")
def _(fit, row):
    assert_html(fit._repr_html_(), *headings(row))


def assert_same_fit(other, fit, row):
    assert other is not fit
    xr.testing.assert_identical(other.posterior, fit.posterior)
    assert repr(other) == repr(fit)
    xr.testing.assert_allclose(forecast_of(other, row), forecast_of(fit, row), rtol=1e-9)


@column("save")
def _(fit, row):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(file := Path(folder) / "fit.nc")
        assert_same_fit(ssm.load(file, row.make_model()), fit, row)


@column("pickle")
def _(fit, row):
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit, row)


@column("deepcopy")
def _(fit, row):
    assert_same_fit(copy.deepcopy(fit), fit, row)


# Figures


def figure(name):
    return lambda draw: column(f"plots.{name}")(lambda fit, row: assert_figure(draw(fit, row)))


@figure("states")
def _(fit, row):
    return plots.states(fit, data=True, site=row.path)


@figure("forecast")
def _(fit, row):
    return plots.forecast(fit, forecast_of(fit, row), site=row.emission)


@figure("backtest")
def _(fit, row):
    data, options = row.data, {"site": row.emission, "num_draws": NUM_DRAWS} | row.fit_options
    # A released fit's data ends with its training steps.
    origins = [step_labels(row)["time"][-1 - AHEAD * bool(row.file)]]
    horizon = len(future_labels(row)["time"])
    arguments = {"origins": origins, "horizon": horizon, "covariates": data.covariates}
    result = ssm.backtest(row.make_model(), data.whole, **arguments, **options)
    assert_table(result.summary(), "rmse", "mae", "mase", "crps", "coverage")
    assert_labelled(result.forecasts, origin=origins, channel=observed(row).columns)
    return plots.backtest(result)


@figure("predictive")
def _(fit, row):
    return plots.predictive(fit.sample_posterior_predictive(NUM_DRAWS), site=row.emission)


@figure("residuals")
def _(fit, row):
    return plots.residuals(fit, site=row.emission)


@figure("loadings")
def _(fit, row):
    return plots.loadings(fit, site=row.emission)


@figure("loadings:intervals")
def _(fit, row):
    return plots.loadings(fit, prob=0.9, site=row.emission)


@figure("relevance")
def _(fit, row):
    return plots.relevance(fit, site=row.path)


@figure("eigenvalues")
def _(fit, row):
    return plots.eigenvalues(fit, site=row.path)


@figure("responses")
def _(fit, row):
    return plots.responses(fit, 4, shocks=0, channels=observed(row).columns[-1], site=row.emission)


@figure("volatility")
def _(fit, row):
    return plots.volatility(fit)


@figure("objective")
def _(fit, row):
    return plots.objective(fit)


@figure("raster")
def _(fit, row):
    return plots.raster(fit, site=row.emission)


@figure("components")
def _(fit, row):
    return plots.components(fit, site=row.emission)


@figure("components:ahead")
def _(fit, row):
    return plots.components(fit, AHEAD, covariates=row.data.future, site=row.emission)


@figure("regimes")
def _(fit, row):
    return plots.regimes(fit)


@figure("news")
def _(fit, row):
    old, new, question = vintages(row)
    return plots.news(fit, {"old": old, "new": new}, **question)


@figure("impact")
def _(fit, row):
    data, start = row.data, times_of(row.data.table())[NUM_STEPS]
    options = {"model": row.make_model(), "covariates": data.covariates} | row.fit_options
    return plots.impact(ssm.causal_impact(data.whole, start, **options))
