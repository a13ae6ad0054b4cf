"""`fit_each`, against `fit` on one series at a time."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c
from tests.helpers import CompilationCounter

pytestmark = pytest.mark.slow
MODEL = ssm.zoo.structural(c.trend(damped=True), c.seasonal(4))
MAP = {"method": "map", "progress": False}


def walks(lengths, seed=0):
    rng = np.random.default_rng(seed)
    return {
        f"s{i}": 10.0 ** (i % 4) * (np.cumsum(rng.normal(size=n)) + rng.normal(size=n))
        for i, n in enumerate(lengths)
    }


def assert_same(found, expected):
    for name, value in expected.params.items():
        np.testing.assert_allclose(found.params[name], value, rtol=1e-3, err_msg=name)
    np.testing.assert_allclose(found.objective[-1], expected.objective[-1], rtol=1e-7)


def test_more_series_and_lengths_compile_nothing_more(tmp_path):
    # The two shortest are also compiled at their own lengths, to check the padding.
    ssm.fit_each(MODEL, walks([60, 31, 40]), **MAP)
    series = walks([31, *range(40, 61)], seed=1)
    with CompilationCounter() as counter:
        fits = ssm.fit_each(MODEL, series, **MAP)
    assert counter.count == 0
    assert list(fits) == list(series)
    for name in ("s0", "s7"):
        alone = ssm.fit(MODEL, series[name], **MAP)
        assert_same(fits[name], alone)
        np.testing.assert_allclose(fits[name].forecast(3)["sd"], alone.forecast(3)["sd"], 1e-3)
    fits["s0"].save(tmp_path / "fit.nc")
    assert ssm.load(tmp_path / "fit.nc", MODEL).states().sizes["time"] == 31


def test_samplers_agree_with_fit():
    model, series = ssm.zoo.structural(c.level()), walks([50, 35, 40])
    found, expected = (
        ssm.fit_each(model, series, progress=False)["s1"],
        ssm.fit(model, series["s1"], progress=False),
    )
    for name, draws in expected.posterior.items():
        assert abs(found.params[name] - draws.mean()) < 0.15 * draws.std()


def test_columns_keep_their_dates_and_a_failure_loses_no_other():
    months = pd.period_range("2020-01", periods=40, freq="M")
    table, x = pd.DataFrame(walks([40] * 4), months), pd.Series(np.cos(np.arange(40.0)), months)
    table.iloc[:5, 0], table.iloc[-8:, 0], table.iloc[3, 1], table["s2"] = (
        np.nan,
        np.nan,
        np.inf,
        np.nan,
    )
    model = ssm.zoo.structural(c.level(), c.regression())
    with pytest.warns(ssm.FitWarning, match="2 series failed.*'s1', 's2'"):
        fits = ssm.fit_each(model, table, covariates={"inputs": x}, **MAP)
    assert (list(fits), list(fits.failures)) == (["s0", "s3"], ["s1", "s2"])
    with pytest.raises(KeyError, match="holds inf"):
        fits["s1"]
    assert_same(fits["s0"], ssm.fit(model, table["s0"].dropna(), covariates={"inputs": x}, **MAP))
    assert fits["s0"].forecast(1, covariates={"inputs": [0.0]})["time"].item() == months[-8]


@pytest.mark.parametrize(
    "scale", [lambda y: 1 / len(y), lambda y: abs(y).mean(), lambda y: float(np.nanstd(y))]
)
def test_a_model_that_feels_padding_gets_none(scale):
    def model(y):
        sd = numpyro.sample("sd", dist.HalfNormal(scale(y)))
        ssm.zoo.structural(c.level(sd))(y)

    series = walks([40, 25, 25])
    fits = ssm.fit_each(model, series, **MAP)
    assert_same(fits["s2"], ssm.fit(model, series["s2"], **MAP))


def test_warnings_come_once_and_by_name():
    with pytest.warns(ssm.FitWarning, match="2 series gave warnings") as caught:
        fits = ssm.fit_each(MODEL, walks([60, 31]), max_iter=1, **MAP)
    assert len(caught) == 1
    assert "did not converge" in fits.warnings["s1"][0]
    assert not fits["s1"].converged
    with pytest.raises(TypeError, match="no option 'iterations'"):
        ssm.fit_each(MODEL, walks([60]), iterations=3)


def standardized(y, inputs):
    effect = numpyro.param("b", 0.0) * (inputs - inputs.mean(0)) / (inputs.std(0) + 0.01)
    ssm.zoo.structural(c.level(0.3), noise_sd=1.0)(y - effect[:, None])


@pytest.mark.parametrize(
    "model", [ssm.zoo.structural(c.level(), c.regression(sparse=True)), standardized]
)
def test_padding_changes_no_statistic_of_a_covariate(model):
    series = walks([60, 35, 36])
    inputs = {"s0": np.cos(np.arange(60.0)), "s1": np.zeros(35), "s2": np.eye(36)[-1]}
    found = ssm.fit_each(model, series, covariates={"inputs": inputs}, num_starts=1, **MAP)["s2"]
    assert_same(
        found,
        ssm.fit(model, series["s2"], covariates={"inputs": inputs["s2"]}, num_starts=1, **MAP),
    )
