"""Programs written against a release keep working, and the fits that it saved keep opening."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers

import ssm_ppl as ssm
from ssm_ppl.priors.constants import EDITION, KeepConstants, Static
from ssm_ppl.zoo.defaults import EDITIONS, defaults
from tests.release import fits, interface

HERE = Path(__file__).parent
# By release, its interface and the format in which it saved its fits.
RELEASES = {
    "2e65535": ("interface_0_1.json", "format_1"),
    "ef80e47": ("interface_ef80e47.json", "format_2"),
}
INTERFACES = {name: json.loads((HERE / x).read_text()) for name, (x, _) in RELEASES.items()}
FILES = sorted(HERE.glob("format_*/*.json"))
# The quick tests open these files, and ask the first for its results.
QUICK = (
    "local_level_nuts",
    *fits.FIRST_CASES,
    "structural_arima_maximum_likelihood_map",
    "nowcast_em",
    "markov_switching_gibbs",
)
# Their forecasts' moments come from 2000 random futures, and so agree within standard errors.
SIMULATED = ("switching_lds_recurrent_poisson_em",)
# It was fitted with one sum's scales for both, of which loading warns.
pytestmark = pytest.mark.filterwarnings("ignore:.*two_sums_map.nc was made by")


def files(quick):
    marked = [pytest.param(x, marks=[pytest.mark.slow] * (x.stem not in quick)) for x in FILES]
    return pytest.mark.parametrize("path", marked, ids=fits.label)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_and_argument_stands(release):
    current = interface.describe()
    assert INTERFACES[release].keys() <= current.keys()
    for name, then in INTERFACES[release].items():
        now = current[name]
        assert now["positional"][: len(then["positional"])] == then["positional"], name
        assert set(then["named"]) <= set(now["named"]), name
        assert set(now["required"]) <= set(then["required"]), name


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_fits_cover_the_zoo_and_the_methods(release):
    saved = [path.stem for path in FILES if path.parent.name <= RELEASES[release][1]]
    zoo = [x.removeprefix("ssm.zoo.") for x in INTERFACES[release] if x.startswith("ssm.zoo.")]
    assert [model for model in zoo if not any(name.startswith(model) for name in saved)] == []
    assert {fits.CASES[name].options["method"] for name in saved} == set(interface.METHODS)


@files(QUICK)
def test_a_released_fit_opens_whole(path):
    case, file = fits.CASES[path.stem], path.with_suffix(".nc")
    fit = ssm.load(file, case.model)
    assert fit.method == case.options["method"]
    with xr.open_datatree(file, engine="h5netcdf") as saved:
        for group in saved.children.keys() - {"ssm_ppl"}:
            for name, then in saved[group].data_vars.items():
                now = fit.idata[group][name]
                assert now.dims == then.dims
                np.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*particles collapsed")
@files(QUICK[:1])
def test_a_released_fit_computes_what_it_did(path):
    case, expected = fits.CASES[path.stem], json.loads(path.read_text())
    fit = ssm.load(path.with_suffix(".nc"), case.model)
    assert fit.converged == (not expected["problems"])
    if fit.correction:  # its states were then Laplace's, and are now exact
        now = fits.results(fit, case)["forecast mean"]["values"]
        then, sd = (expected["results"][f"forecast {x}"]["values"] for x in ("mean", "sd"))
        assert np.abs(np.subtract(now, then) / sd).max() < 0.1
        fit = ssm.Fit(replace(fit.record, model=fit.record.model.correcting(False)))
    found = fits.results(fit, case)
    for name, then in expected["results"].items():
        assert list(found[name]["labels"].items()) == list(then["labels"].items())
        if path.stem in SIMULATED and name.startswith("forecast"):
            error = np.array(expected["results"]["forecast sd"]["values"]) * (2 / 2000) ** 0.5
            assert (np.abs(np.subtract(found[name]["values"], then["values"])) < 3 * error).all()
            continue
        np.testing.assert_allclose(found[name]["values"], then["values"], 1e-6, 1e-9, err_msg=name)


def test_a_file_whose_parts_shared_their_constants_says_so():
    with pytest.warns(ssm.FitWarning, match='"component_scales".*Fit it again'):
        ssm.load(HERE / "format_2/two_sums_map.nc", fits.two_sums)


def test_a_file_of_format_1_refuses_a_model_that_transforms_its_data():
    level = fits.CASES["local_level_nuts"].model
    with pytest.raises(ValueError, match='the site "y" differs'):
        ssm.load(HERE / "format_1/local_level_nuts.nc", lambda y: level(2 * y))


@pytest.mark.slow
def test_a_fit_keeps_its_edition_of_the_default_priors(tmp_path):
    def noise_prior(fit):
        return type(fit.record.model.trace.prior("obs_noise_var")).__name__

    case = fits.CASES["ppca_map"]
    old = ssm.load(HERE / "format_1/ppca_map.nc", case.model)
    new = ssm.fit(case.model, case.y, method="map", init=old, progress=False)
    for fit, expected in ((old, "InverseGamma"), (new, "BetaPrime")):
        fit.save(tmp_path / "again.nc")
        assert (
            noise_prior(fit) == noise_prior(ssm.load(tmp_path / "again.nc", case.model)) == expected
        )


def test_the_edition_of_an_old_file_reaches_a_model_within_a_scope():
    with KeepConstants(None, {EDITION: Static("1")}), handlers.scope(prefix="part"):
        assert defaults() is EDITIONS["1"]
    assert defaults() is not EDITIONS["1"]


def test_a_file_of_format_1_opens_and_forecasts_as_it_did():
    loaded = ssm.load(HERE / "format_1/lds_gibbs_aligned.nc", ssm.zoo.lds(2))
    expected = pd.read_csv(HERE / "format_1/lds_gibbs_aligned.csv", index_col=0)
    ahead = loaded.forecast(3, covariates={"inputs": np.ones(3)})
    np.testing.assert_allclose(np.hstack([ahead["mean"], ahead["sd"]]), expected, rtol=1e-8)
    assert list(ahead.get_index("time").astype(str)) == list(expected.index)
    assert loaded.idata.posterior["loadings"].shape == (2, 10, 2, 2)
    assert not np.allclose(loaded.params["loadings"], loaded.raw.params["loadings"])
