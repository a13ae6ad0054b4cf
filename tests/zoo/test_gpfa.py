"""GPFA against a dense Gaussian process, and beside elephant's held-out likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from tests.components.test_matern import kernel
from tests.program.walk import fit

slow = pytest.mark.slow
TRUTH = {
    "time_scale": np.array([12.0, 3.0]),
    "loadings": np.array([[1.0, 0.2], [0.8, -0.5], [0.1, 0.9], [-0.6, 0.4], [0.3, -0.8]]),
    "obs_bias": np.arange(5.0),
    "obs_noise_var": np.full(5, 0.3),
}


def covariance(count):
    steps = np.arange(count, dtype=float)
    pairs = zip(TRUTH["time_scale"], TRUTH["loadings"].T, strict=True)
    return sum(
        np.kron(kernel(1.5, x, steps, steps), np.outer(y, y)) for x, y in pairs
    ) + 0.3 * np.eye(5 * count)


def trials(lengths):
    rng = np.random.default_rng(0)
    cells = (rng.multivariate_normal(np.zeros(5 * x), covariance(x)) for x in lengths)
    return [x.reshape(-1, 5) + TRUTH["obs_bias"] for x in cells]


@slow
def test_the_likelihood_of_unequal_trials_is_the_dense_one():
    y = trials([12, 7])
    found = fit(ssm.zoo.gpfa(2, priors=TRUTH), y)
    errors = (x - TRUTH["obs_bias"] for x in y)
    expected = sum(multivariate_normal(cov=covariance(len(x))).logpdf(x.ravel()) for x in errors)
    np.testing.assert_allclose(found.objective[-1], expected, atol=1e-8, rtol=0)

    shown = found.align(form="orthonormal_loadings")
    loadings, latents = (
        shown.loadings().to_numpy()[:, :2],
        shown.states()["mean"].to_numpy()[..., :2],
    )
    np.testing.assert_allclose(loadings.T @ loadings, np.eye(2), atol=1e-10)
    np.testing.assert_allclose(latents @ loadings.T + TRUTH["obs_bias"], found.predict()["mean"])
    turn = np.linalg.lstsq(loadings, TRUTH["loadings"])[0]
    slopes = (x.states()["mean"].to_numpy()[..., 2:] for x in (found, shown))
    np.testing.assert_allclose(next(slopes) @ turn.T, next(slopes), atol=1e-10)
    with pytest.raises(ValueError, match="may not mix"):
        found.align("varimax")
    assert shown.factors()["variance_explained"].is_monotonic_decreasing


@slow
@pytest.mark.parametrize("method", ["map", "em", "nuts"])
def test_each_method_finds_the_time_scales(method):
    found = fit(ssm.zoo.gpfa(2), trials([60, 50, 40] * 4), method)
    np.testing.assert_allclose(np.sort(found.params["time_scale"]), [3, 12], rtol=0.25)


@slow
@pytest.mark.parametrize(("count", "elephants"), [(3, -11275.4), (8, -10827.8)])
def test_held_out_trials_score_within_a_per_cent_of_elephants(count, elephants, shared_file):
    y = np.sqrt(pd.read_csv(shared_file("gpfa_reach.csv"), index_col=0).to_numpy()).reshape(
        56, 50, -1
    )
    assert fit(ssm.zoo.gpfa(count), y[:42]).score(y[42:]) > 1.01 * elephants
