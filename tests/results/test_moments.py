"""One-step predictions, each step's density, and lagged covariances, against the dense oracle."""

from dataclasses import replace
from functools import partial

import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Draws
from tests import oracle

slow = pytest.mark.slow
P, Y = oracle.random_system(0, 6, 2, 3)
Y[1, 0] = Y[3] = np.nan


def until(step):
    return np.where(np.arange(len(Y))[:, None] < step, Y, np.nan)


def fit(model, y=Y, **options):
    return ssm.fit(model, y, method="map", progress=False, **options)


@pytest.fixture(scope="module")
def known():
    return fit(oracle.model_of(P))


def test_one_step_predictions_see_only_earlier_steps(known):
    states, data = known.states(one_step=True, cov=True), known.predict(one_step=True, cov=True)
    for t in range(len(Y)):
        mean, cov = oracle.posterior(P, until(t))
        np.testing.assert_allclose(states["mean"][t], mean[t])
        np.testing.assert_allclose(states["cov"][t], cov[t, :, t])
        np.testing.assert_allclose(data["mean"][t], P["C"] @ mean[t] + P["d"])
        expected = P["C"] @ cov[t, :, t] @ P["C"].T + np.diag(P["r"])
        np.testing.assert_allclose(data["cov"][t], expected)
    with pytest.raises(ValueError, match="Set one"):
        known.predict(filtered=True, one_step=True)


def test_each_step_has_its_term_of_the_likelihood(known):
    totals = [oracle.log_likelihood(P, until(t)) for t in range(len(Y) + 1)]
    terms = known.step_log_likelihood()
    assert terms.dims == ("chain", "draw", "time")
    np.testing.assert_allclose(terms[0, 0], np.diff(totals), atol=1e-12)
    trials = known.step_log_likelihood(np.stack([Y, until(2)]))
    np.testing.assert_allclose(trials.sum("time")[0, 0], [totals[-1], totals[2]])


@pytest.mark.parametrize(
    ("handler", "tolerance"),
    [
        (ssm.handlers.kalman, 1e-10),
        pytest.param(ssm.handlers.laplace, 1e-8, marks=slow),
        pytest.param(ssm.handlers.gaussian_filter, 1e-10, marks=slow),
        pytest.param(
            partial(ssm.handlers.ensemble_kalman, num_members=5000, lag=6), 0.04, marks=slow
        ),
    ],
)
def test_lagged_covariances(handler, tolerance):
    found = fit(oracle.model_of(P), handler=handler).states(lag_cov=True)["lag_cov"]
    np.testing.assert_allclose(
        found[1:], oracle.step_covs(oracle.posterior(P, Y)[1], 1), atol=tolerance
    )
    assert not found[0].any()


def test_lagged_covariances_include_the_spread_between_draws():
    biases = np.random.default_rng(0).normal(size=(3, 3))
    point = fit(lambda y: oracle.model_of(P | {"d": numpyro.param("d", P["d"])})(y)).record
    outcome = replace(point.outcome, draws=Draws({"d": biases[None]}, (1, 3)))
    mixed = ssm.Fit(replace(point, outcome=outcome))
    means, covs = zip(*(oracle.posterior(P | {"d": d}, Y) for d in biases), strict=True)
    joint = covs[0] + np.cov(np.reshape(means, (3, -1)).T, bias=True).reshape(covs[0].shape)
    found = mixed.states(lag_cov=True)["lag_cov"]
    np.testing.assert_allclose(found[1:], oracle.step_covs(joint, 1))
    with pytest.raises(ValueError, match="given all of the data"):
        mixed.states(lag_cov=True, filtered=True)
