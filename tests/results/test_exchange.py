"""Factors with a time scale or a volatility of their own are put in one order."""

import numpy as np
import numpyro.distributions as dist
import pytest

import ssm_ppl as ssm
from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.exchange import exchangeable_paths, in_one_order
from ssm_ppl.results.pipeline import make_request

pytestmark = pytest.mark.slow
Y = np.random.default_rng(0).normal(size=(12, 3))
LOADINGS = np.array([[3.0, 0.1], [2.0, -0.3], [0.1, 0.9]])
# The second factor comes first, and the first changes its sign.
TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


def ordered(model, first, second):
    request = make_request(model)
    program = request.bind(request.read(Y, None))
    own = {name: np.asarray(x) for name, x in program.trace.values().items()}
    pair = {name: np.array([[(own | x)[name] for x in (first, second)]]) for name in own}
    return in_one_order(program, Draws(pair, (1, 2)), program.trace.paths["z"])


def assert_both_are(draws, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(draws.values[name][0], [value] * 2, atol=1e-12, err_msg=name)


def test_a_time_scale_goes_with_its_latent():
    first = {"loadings": LOADINGS, "time_scale": np.array([2.0, 5.0])}
    second = {"loadings": LOADINGS @ TURN.T, "time_scale": np.array([5.0, 2.0])}
    assert_both_are(ordered(ssm.zoo.gpfa(2), first, second), first)


def test_latents_that_the_priors_tell_apart_only_change_sign():
    model = ssm.zoo.gpfa(2, priors={"time_scale": dist.LogNormal(np.array([0.0, 2.0]), 1.0)})
    first = {"loadings": LOADINGS[:, ::-1], "time_scale": np.array([2.0, 5.0])}
    assert_both_are(ordered(model, first, first | {"loadings": -first["loadings"]}), first)


def test_no_draw_is_moved_out_of_its_priors_bounds():
    model = ssm.zoo.gpfa(2, priors={"time_scale": dist.Uniform(1.0, np.array([11.0, 30.0]))})
    first = {"loadings": LOADINGS[:, ::-1], "time_scale": np.array([3.0, 10.0])}
    found = ordered(model, first, first | {"time_scale": np.array([3.0, 15.0])})
    np.testing.assert_array_equal(found.values["time_scale"][0], [[3, 10], [3, 15]])


def test_a_volatility_goes_with_its_factor_at_every_lag():
    rng, on_lags, order = np.random.default_rng(1), np.kron(np.eye(2), TURN), [1, 0, 2]
    first = {
        "loadings": LOADINGS,
        "transition": 0.2 * rng.normal(size=(2, 4)),
        "transition_precision": np.arange(1.0, 5),
        "initial_cov": np.eye(4) + 0.2,
        "initial_mean": rng.normal(size=4),
        "volatility_sd": np.array([0.1, 0.2, 0.3]),
        "log_variance_shocks": rng.normal(size=(12, 3)),
    }
    second = {
        "loadings": LOADINGS @ TURN.T,
        "transition": TURN @ first["transition"] @ on_lags.T,
        "transition_precision": np.array([2.0, 1, 4, 3]),
        "initial_cov": on_lags @ first["initial_cov"] @ on_lags.T,
        "initial_mean": on_lags @ first["initial_mean"],
        "volatility_sd": first["volatility_sd"][order],
        "log_variance_shocks": first["log_variance_shocks"][:, order],
    }
    model = ssm.zoo.dynamic_factor(2, lags=2, volatility=True)
    assert_both_are(ordered(model, first, second), first)


def test_volatilities_that_are_equal_at_the_start_do_not_let_the_factors_mix():
    request = make_request(ssm.zoo.dynamic_factor(2, volatility=True))
    program = request.bind(request.read(Y, None))
    still = program.at(program.trace.values() | {"log_variance_shocks": np.zeros((12, 3))})
    assert exchangeable_paths(still) == ["z"]
