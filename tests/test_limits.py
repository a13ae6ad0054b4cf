"""Requests past the limits of size are refused before any large array is made."""

import tracemalloc

import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl import limits, zoo
from ssm_ppl.results import runs
from tests.program.walk import emit, fit, positive, walk_data

HUGE = 10**9


class BeganError(Exception):
    pass


@pytest.fixture
def small_machine(monkeypatch):
    """It has 0.1 GB, and stops each fit that gets as far as its method."""

    def begin(*_):
        raise BeganError

    monkeypatch.setattr(limits, "memory_limit", lambda: 1e8)
    monkeypatch.setattr(runs, "run_method", begin)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.seasonal(8766), r"8,765 states, and the limit is 2,500.*harmonics="),
        (lambda: c.seasonal(1e12), "harmonics="),
        (lambda: c.seasonal(8766, harmonics=4000), "harmonics=4000 makes 8,000 states"),
        (lambda: c.arima((HUGE, 0, 0)), "Lower the orders"),
        (lambda: c.arima((0, HUGE, 0)), "Lower the orders"),
        (lambda: c.arima((0, 1, 1), (0, 1, 1, 8766)), "17,535 states.*harmonics="),
        (lambda: zoo.lds(HUGE), "num_states"),
        (lambda: zoo.poisson_lds(HUGE), "num_states"),
        (lambda: zoo.continuous_lds(HUGE), "num_states"),
        (lambda: zoo.flow_lds(1, num_bins=HUGE), "num_bins"),
        (lambda: zoo.ppca(HUGE), "num_factors"),
        (lambda: zoo.dynamic_factor(100, lags=100), "10,000 states"),
        (lambda: zoo.switching_lds(2, HUGE), "num_regimes"),
        (lambda: zoo.markov_switching(HUGE), "num_regimes"),
        (lambda: zoo.markov_switching(2, order=HUGE), "order"),
        (lambda: zoo.gauss_markov(max, max, HUGE), "Lower num_states"),
    ],
)
def test_an_option_past_its_limit(make, message):
    tracemalloc.start()
    try:
        with pytest.raises((ValueError, MemoryError), match=message):
            make()
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_long_season_with_few_states_is_no_large_request():
    y = np.sin(np.arange(30.0))[:, None]
    total = numpyro.handlers.seed(c.combine, 0)(c.seasonal(1e9, harmonics=3, sd=1.0), y=y)
    assert total.dynamics.event_shape == (30, 6)


def drifting(size):
    def model(y):
        dynamics = ssm.NonlinearDynamics(
            lambda z, t: z,
            noise_var=positive("q"),
            initial_mean=np.zeros(size),
            initial_var=1.0,
            num_steps=len(y),
        )
        z = numpyro.sample("z", dynamics)
        numpyro.sample("y", ssm.NonlinearEmission(z, lambda z, t: z[:1], noise_var=1.0), obs=y)

    return model


def remembering(y):
    chain = ssm.MarkovRegimes(np.full((2, 2), 0.5), num_steps=len(y))
    s = numpyro.sample("s", chain, infer={"memory": 40})
    emit(y, ssm.by_regime(s, np.array([[1.0], [2.0]])), positive("r"))


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (drifting(3000), (5, 1), '"z" has 3,000 states.*limit is 2,500.*ensemble_kalman'),
        (drifting(500), (100, 1), r"500 states.*at 100 steps would take at least 0\.2 GB"),
        (remembering, (20, 1), "memory of 40"),
        (zoo.local_level(), (5, 5000), "fit_each"),
        (zoo.structural(c.level(), c.seasonal(12)), (30, 500), "on 500 channels.*fit_each"),
        (zoo.structural(c.level(), c.seasonal(200), family="poisson"), (500, 1), "harmonics="),
    ],
)
def test_a_model_past_the_limits(model, shape, message, small_machine):
    with pytest.raises((ValueError, MemoryError), match=message):
        fit(model, np.ones(shape))


def test_too_many_particles_or_members(small_machine):
    with pytest.raises(MemoryError, match="num_particles=1,000,000,000"):
        fit(drifting(2), np.ones((5, 1)), "pmmh", num_particles=HUGE)
    with pytest.raises(MemoryError, match="num_members=1,000,000,000"):
        fit(ssm.handlers.ensemble_kalman(drifting(2), HUGE), np.ones((5, 1)))


def test_solvers_that_keep_no_covariances_take_more(small_machine):
    with pytest.raises(BeganError):
        fit(drifting(3000), np.ones((5, 1)), handler=ssm.handlers.ensemble_kalman)
    differenced = zoo.structural(c.level(), c.seasonal(200))
    with pytest.raises(BeganError):
        fit(differenced, walk_data(500))
    with pytest.raises(MemoryError, match="harmonics="):
        fit(differenced, walk_data(500), "gibbs")


def test_a_fit_refuses_what_it_has_no_room_for(tmp_path, monkeypatch):
    def model(y):
        size = np.eye(30)
        dynamics = ssm.LinearDynamics(size, noise_var=1.0, initial_cov=size, num_steps=len(y))
        emission = ssm.GaussianEmission(numpyro.sample("z", dynamics), size[:1], noise_var=1.0)
        numpyro.sample("y", emission, obs=y)

    found = fit(model, walk_data(50))
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e8)
    for request in (
        lambda: found.forecast(1000),  # the data of its draws would fit, but not their states
        lambda: found.forecast(20_000, num_draws=1),
        lambda: found.components(num_steps=HUGE),
        lambda: found.sample_states(1, np.ones(20_000)),
        lambda: found.sample_prior_predictive(HUGE),
    ):
        with pytest.raises(MemoryError, match="would take"):
            request()
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        found.impulse_response(HUGE)
    monkeypatch.setattr(limits, "memory_limit", lambda: 3e5)
    found.save(tmp_path / "fit.nc")
    assert "covariances" in found.idata.sample_stats.attrs["no_log_likelihood"]
