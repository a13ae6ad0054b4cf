"""A copy or a pickle of a model or a fit computes what the original does, and only that."""

import copy
import inspect
import pickle
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl import zoo
from tests.program import walk
from tests.release import fits

HERE, Y = Path(__file__).parent, walk.walk_data(20)
SETTING = {"r": 1.0}


def pickled(value):
    return pickle.loads(pickle.dumps(value))


COPIERS = pytest.mark.parametrize("copier", [pickled, copy.deepcopy, copy.copy])


@pytest.fixture
def without_cloudpickle(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)


def reads_a_global(y):
    walk.emit(y, 2.0, SETTING["r"])


ARGUMENTS = {
    "stochastic_volatility": ("student_t",),
    "local_level": (),
    "switching_lds": (1, 2),
    "gauss_markov": (fits.swing, fits.seen_thrice, 1),
    "structural": (
        c.level(),
        c.trend(),
        c.seasonal(4),
        c.cycle(),
        c.arima((1, 0, 0)),
        c.regression(),
    ),
}


@pytest.mark.usefixtures("without_cloudpickle")
@pytest.mark.parametrize("name", zoo.__all__)
def test_a_zoo_model_is_pickled_with_its_name_and_arguments(name):
    model = getattr(zoo, name)(*ARGUMENTS.get(name, (2,)))
    for again in (pickled(model), pickled(ssm.handlers.particle_filter(model, seed=1))):
        assert again.__name__ == name
        assert next(iter(inspect.signature(again).parameters)) == "y"
        assert inspect.signature(again) == inspect.signature(model)
    assert hasattr(pickled(model), "periods") == (name == "nowcast")


@pytest.mark.usefixtures("without_cloudpickle")
def test_a_pickled_model_keeps_its_options():
    model = zoo.structural(c.level(dist.Uniform(7, 8), name="own"), noise_sd=dist.Uniform(3, 4))
    trace = handlers.trace(handlers.seed(pickled(model), 0)).get_trace(Y)
    assert 7 < trace["own_sd"]["value"] < 8
    assert 3 < trace["noise_sd"]["value"] < 4


@COPIERS
def test_a_copy_is_its_own_and_refuses_a_changed_model(copier, monkeypatch):
    original = walk.fit(reads_a_global, Y).name_states(["level"])
    used, unused = copier(original), copier(original)
    original.record.model.data.first.values[:] = 0
    original.record.groups["prior"] = xr.Dataset()
    states = used.states()["mean"].sel(state=["level"])
    np.testing.assert_allclose(states, walk.smoothed(Y, 2.0, 1.0))
    np.testing.assert_array_equal(used.record.model.data.first.values, Y)
    assert "prior" not in used.record.groups
    monkeypatch.setitem(SETTING, "r", 100.0)
    for use in (used.states, unused.states, partial(pickle.dumps, original)):
        with pytest.raises(ValueError, match=r'has changed since.*site "y"'):
            use()


def test_a_local_model_is_copied_and_needs_cloudpickle_to_be_pickled(monkeypatch):
    lock, expected = threading.Lock(), walk.smoothed(Y, 2.0, 1.0)
    locked = walk.fit(lambda y: lock and walk.emit(y, 2.0, 1.0), Y)
    np.testing.assert_allclose(copy.deepcopy(locked).states()["mean"], expected)
    local = walk.fit(lambda y: walk.emit(y, 2.0, 1.0), Y)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cloudpickle", None)
        with pytest.raises(pickle.PicklingError, match="top level of a module"):
            pickle.dumps(local)
    pytest.importorskip("cloudpickle")
    np.testing.assert_allclose(pickled(local).states()["mean"], expected)


@pytest.mark.slow
@pytest.mark.usefixtures("without_cloudpickle")
@pytest.mark.filterwarnings("ignore:.*particles collapsed")
@pytest.mark.filterwarnings("ignore:.*two_sums_map.nc was made by")
@pytest.mark.parametrize("path", sorted(HERE.glob("format_*/*.json")), ids=fits.label)
def test_a_copy_of_a_fit_by_any_method_gives_its_results(path):
    case = fits.CASES[path.stem]
    original = ssm.load(path.with_suffix(".nc"), case.model)
    assert fits.results(copy.deepcopy(pickled(original)), case) == fits.results(original, case)


@pytest.mark.slow
@pytest.mark.usefixtures("without_cloudpickle")
@COPIERS
def test_the_results_of_many_series_and_of_an_impact_are_copied(copier):
    series = {"long": Y, "short": Y[:15], "bad": np.array(["text"])}
    with pytest.warns(ssm.FitWarning, match="1 series failed"):
        each = ssm.fit_each(zoo.local_level(), series, method="map", progress=False)
    again = copier(each)
    assert list(again.failures) == ["bad"]
    assert again["short"].forecast(2).equals(each["short"].forecast(2))
    impact = ssm.causal_impact(pd.Series(Y[:, 0]), 15, method="map", progress=False)
    assert copier(impact).report() == impact.report()
    assert copier(impact).fit.forecast(2).equals(impact.fit.forecast(2))


@pytest.mark.slow
def test_a_process_in_float32_gets_every_digit(tmp_path):
    model = zoo.local_level(priors={"obs_noise_var": jnp.array([1 / 3])})
    original = walk.fit(model, Y + 1e6)
    (tmp_path / "fit").write_bytes(pickle.dumps(original))
    script = (
        "import jax, pickle, sys; jax.config.update('jax_enable_x64', False); "
        "print(pickle.load(open(sys.argv[1], 'rb')).forecast(2)['sd'].values.tolist())"
    )
    command = [sys.executable, "-c", script, tmp_path / "fit"]
    found = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, text=True, check=True)
    assert found.stdout.strip() == str(original.forecast(2)["sd"].to_numpy().tolist())
