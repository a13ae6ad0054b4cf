"""The VAR against statsmodels, a dense Gaussian, and its conjugate posterior."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

import ssm_ppl as ssm
from ssm_ppl.results.pipeline import make_request
from ssm_ppl.zoo.minnesota import design
from tests import oracle
from tests.helpers import assert_trees_close
from tests.program.walk import fit

slow = pytest.mark.slow
LEVELS = 100 * np.log(ssm.datasets.us_macro()[["realgdp", "realcons"]])
GROWTH = LEVELS.diff()[1:]


def point(found):
    return {
        k: found.posterior[k].to_numpy()[0, 0] for k in ("coefficients", "intercept", "noise_cov")
    }


@pytest.mark.parametrize(
    "kind", ["ragged", *(pytest.param(x, marks=slow) for x in ("complete", "trials", "volatile"))]
)
def test_the_regression_is_the_filter(kind):
    y = GROWTH[:30].to_numpy().copy()
    if kind != "complete":
        y[-3, 0] = y[-1, 1] = np.nan
    request = make_request(ssm.zoo.var(2, volatility=kind == "volatile"))
    program = request.bind(request.read([y, y[:9]] if kind == "trials" else y, None))
    rng = np.random.default_rng(0)
    values = {k: x + rng.uniform(0, 0.3, np.shape(x)) for k, x in program.trace.values().items()}
    program = program.at(values)
    assert program.num_ragged == {"z": 0 if kind == "complete" else 8}
    path = program.trace.paths["z"]
    own = path.dynamics.sequence((0,) * len(path.batch_shape))
    letters = dict(zip("mPAbQ", map(np.asarray, own.chain()[:5]), strict=True))
    letters |= {"C": np.eye(2, 4), "d": np.zeros(2), "R": np.zeros((2, 2))}
    expected = sum(oracle.log_likelihood(letters, x) for x in [y, y[:9]][: 1 + (kind == "trials")])

    def slope(program):
        return jax.jit(jax.value_and_grad(lambda x: program.log_likelihood(program.run(x))))(values)

    found = slope(program)
    np.testing.assert_allclose(found[0], expected, rtol=1e-10)
    if kind != "ragged":
        assert_trees_close(found, slope(replace(program, num_ragged={})))


@slow
def test_the_maximum_is_lutkepohls(shared_file):
    y = np.log(pd.read_csv(shared_file("lutkepohl.csv"), index_col=0)).diff()[1:76]
    model = ssm.zoo.var(1, intercept=False, stationary=True, maximum_likelihood=True)
    np.testing.assert_allclose(fit(model, y).objective[-1], 587.8481, atol=1e-4)


@slow
def test_responses_shares_and_forecasts_are_statsmodels():
    found = fit(ssm.zoo.var(2, maximum_likelihood=True), GROWTH)
    own, peer = point(found), VAR(GROWTH.to_numpy()).fit(2)
    np.testing.assert_allclose(own["coefficients"], peer.coefs, atol=0.03)
    peer = VARProcess(own["coefficients"], None, own["noise_cov"])
    responses = found.impulse_response(6)
    assert list(responses.indexes["shock"]) == list(GROWTH.columns)
    np.testing.assert_allclose(responses["draws"][0], peer.orth_ma_rep(5), atol=1e-10)
    shares = found.variance_decomposition(6)["mean"]
    variances = np.diagonal(peer.mse(6), 0, 1, 2)[..., None]
    expected = (peer.orth_ma_rep(5) ** 2).cumsum(0) / variances
    np.testing.assert_allclose(shares, expected, atol=1e-10)
    ahead, last = found.forecast(4), GROWTH.to_numpy()[:-3:-1]
    mean = own["intercept"] + np.einsum("lij,lj->i", own["coefficients"], last)
    np.testing.assert_allclose(ahead["mean"][0], mean)
    np.testing.assert_allclose(ahead["sd"] ** 2, np.diagonal(peer.mse(4), 0, 1, 2))


def test_the_coordinates_hold_the_minnesota_prior():
    """Its variance falls as the square of the lag, and a level's weights also sum to near one."""
    y = GROWTH.assign(realcons=LEVELS["realcons"]).to_numpy()
    own = design(y, 3, None, True)
    errors = [np.diff(x) + (1 - np.polyfit(x[:-1], x[1:], 1)[0]) * x[:-1] for x in y.T]
    expected = np.diag(np.outer([1, 4, 9], np.var(errors, 1)).ravel())
    expected[1::2, 1::2] += y[:, 1].var()
    np.testing.assert_allclose(np.linalg.inv(own.basis @ own.basis.T), expected, 1e-7, 1e-6)
    kept = np.sqrt(1 - errors[1].var() / y[:, 1].var())
    np.testing.assert_allclose(own.prior_mean[:, :2], [[0, 0], [0, kept]], 1e-9)


@slow
@pytest.mark.parametrize("is_level", [True, False])
def test_most_prior_draws_keep_to_the_size_of_the_data(is_level):
    macro = ssm.datasets.us_macro()
    y = np.log(macro[["realgdp", "realcons", "realinv", "cpi"]]).join(macro[["tbilrate", "unemp"]])
    y = y if is_level else y.diff()[1:]
    draws = ssm.sample_prior_predictive(ssm.zoo.var(4), y)["prior_predictive"]["y"].to_numpy()[0]
    distances = np.abs(draws - y.mean().to_numpy()).mean(1) / y.std().to_numpy()
    assert (np.median(distances, 0) < 5).all()
    assert (distances < 10).mean() > 0.7


@slow
def test_draws_of_the_weights_are_the_conjugate_posterior_in_any_unit():
    y, sd = GROWTH[["realgdp"]][:80], 0.9
    model = ssm.zoo.var(2, priors={"tightness": 0.15, "shock_sd": 100 * sd, "offset": 0.0})
    draws = fit(model, 100 * y + 7, "nuts").posterior["coefficients"].to_numpy().reshape(-1, 2)
    x = y.to_numpy()[:, 0]
    states, targets = (z - z.mean(0) for z in (np.c_[x[1:-1], x[:-2]], x[2:]))
    cov = np.linalg.inv(states.T @ states / sd**2 + np.diag([1, 4]) / 0.15**2)
    # The second row adds a little, which the regression leaves out.
    error = (draws.mean(0) - cov @ states.T @ targets / sd**2) / np.sqrt(np.diag(cov))
    assert np.abs(error).max() < 0.3
    np.testing.assert_allclose(draws.std(0), np.sqrt(np.diag(cov)), rtol=0.06)


def test_noise_has_its_share_of_a_forecast():
    model = ssm.zoo.local_level(priors={"state_noise_var": 1.0, "obs_noise_var": 3.0})
    shares = fit(model, GROWTH["realgdp"][:20]).variance_decomposition(3)["mean"]
    np.testing.assert_allclose(shares.sel(shock="noise")[:, 0], [3 / 4, 3 / 5, 3 / 6])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"volatility": True, "maximum_likelihood": True}, "no likelihood to maximise"),
        ({"volatility": True, "stationary": True}, "no stationary start"),
        ({"levels": [True]}, "for each of the 2 channels"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fit(ssm.zoo.var(1, **options), GROWTH)
