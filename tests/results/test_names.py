"""Whatever a site, a channel or a component is called, its results are kept, or it is refused."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.results import runs
from tests.program.walk import ONE, emit, fit, positive, walk_data

Y = walk_data(20)
ODD = [
    "a/b",
    "a b",
    "€ [%]",
    "~x",
    "x,y",
    "a\\b",
    "tab\t",
    "nu\0ll",
    "bad\udce9",
    ".",
    "time",
    "x" * 300,
]


def test_odd_names_reach_the_summary_the_container_and_the_file(tmp_path):
    def model(y, time):
        for number, name in enumerate(ODD):
            numpyro.deterministic(name, np.float64(number))
        axes = {"event_dims": ["m/s"]}
        numpyro.deterministic("speeds", numpyro.param("km/h", np.ones(2), **axes))
        numpyro.factor("penalty", -(numpyro.param("km/h", np.ones(2), **axes) ** 2).sum())
        emit(y, 2.0, 1.0, loadings=np.ones((len(ODD), 1)))

    y, times = pd.DataFrame(Y * np.ones(len(ODD)), columns=pd.Index(ODD, object)), np.arange(20) / 2
    found = fit(model, y, covariates={"time": times})
    found.save(tmp_path / "fit.nc")
    for own in (found, ssm.load(tmp_path / "fit.nc", model)):
        shown = own.summary()["mean"]
        assert [shown[name.replace("/", ".")] for name in ODD] == list(range(len(ODD)))
        assert own.idata.posterior["km.h"].dims == own.posterior["km.h"].dims
        assert own.posterior["km.h"].dims == ("chain", "draw", "m.s")
        assert list(own.idata.observed_data["y"].get_index("channel")) == ODD
        np.testing.assert_array_equal(own.idata.constant_data["time_"], times)
    assert len(az.from_netcdf(tmp_path / "fit.nc").posterior.data_vars) == len(ODD) + 2


@pytest.mark.slow
def test_a_component_with_a_slash(tmp_path):
    model = ssm.zoo.structural(c.arima((1, 0, 0), name="EUR/USD"))
    found = fit(model, walk_data(40), num_starts=1)
    assert "EUR.USD_ar[0]" in found.summary().index
    assert "EUR" in repr(found)
    assert "EUR.USD_ar" in found.sample_prior_predictive(3).prior
    assert "EUR.USD_ar" in ssm.sample_prior_predictive(model, Y, num_draws=3).prior
    found.save(tmp_path / "fit.nc")
    again = ssm.load(tmp_path / "fit.nc", model)
    assert again.idata.prior.equals(found.idata.prior)
    assert list(again.components()["component"]) == ["EUR/USD"]


def observed_as(name):
    def model(y):
        z = numpyro.sample("z", ssm.LinearDynamics(ONE, noise_var=1.0, diffuse=True, num_steps=20))
        numpyro.sample(name, ssm.GaussianEmission(z, ONE, noise_var=positive("r")), obs=y)

    return model


def beside(declare):
    """With sites that have the axes `state` and `channel`."""

    def model(y):
        declare()
        emit(y, positive("q", np.ones(1)), positive("r", np.ones(1)))

    return model


def in_a_plate(name):
    with numpyro.plate(name, 2):
        numpyro.sample("weight", dist.Normal())


AXES = ("chain", "draw", "state", "channel")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        *((beside(lambda x=x: numpyro.sample(x, dist.Normal())), f'"{x}" has the') for x in AXES),
        *((observed_as(x), f'"{x}" has the name of an axis') for x in ("time", "channel", "draw")),
        (beside(lambda: numpyro.deterministic("channel", 1.0)), "name of an axis"),
        (beside(lambda: numpyro.param("lag", np.ones(2), event_dims=["lag"])), "name of an axis"),
        (beside(lambda: in_a_plate("chain")), '"weight" has a plate or an axis named "chain"'),
        (beside(lambda: [positive("a/b"), positive("a.b")]), 'both be "a.b"'),
    ],
)
def test_a_name_that_would_be_lost_is_refused_before_the_fit(model, message, monkeypatch):
    monkeypatch.setattr(runs, "run_method", lambda *_: pytest.fail("The fit began."))
    with pytest.raises(ValueError, match=message):
        fit(model, Y)
