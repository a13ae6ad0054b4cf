"""Empty rows that are added to share compiled code change no number."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from statsmodels.api import tsa

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.analysis.padding import padded_length, padded_program
from ssm_ppl.filtering.chain import Chain
from ssm_ppl.filtering.linear import likelihood
from ssm_ppl.filtering.linear.observations import Observations
from ssm_ppl.results.pipeline import make_request
from tests import oracle
from tests.helpers import CompilationCounter
from tests.program import walk
from tests.program.walk import emit, fit, positive, walk_data

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("size", "channels", "full_noise"),
    [(2, 3, False), *(pytest.param(*x, marks=slow) for x in [(1, 1, False), (2, 2, True)])],
)
def test_the_gradient_of_padded_data_is_the_dense_one(size, channels, full_noise):
    p, whole = oracle.random_system(0, 48, size, channels, full_noise)

    @jax.jit
    @jax.value_and_grad
    def padded(p, y):
        chain = Chain(p["m"], p["P"], p["A"], p["b"], p["Q"])
        data = Observations(p["C"], p["d"], p.get("r", p.get("R")), y, y == y, not full_noise)
        return likelihood.log_likelihood(chain, replace(data, is_padded=True))

    # The longest ends where the covariances have long settled.
    for length in (5, 48):
        y = np.where(np.arange(48)[:, None] < length, whole, np.nan)
        found = padded(p, y)
        np.testing.assert_allclose(found[0], oracle.log_likelihood(p, y[:length]), 1e-10)
        rng = np.random.default_rng(length)
        move = {k: rng.normal(size=x.shape) for k, x in p.items()}
        move = {k: 1e-5 * (x + x.T if k in "PQR" else x) for k, x in move.items()}
        up, down = (
            oracle.log_likelihood({k: x + sign * move[k] for k, x in p.items()}, y[:length])
            for sign in (1, -1)
        )
        slope = sum((found[1][k] * x).sum() for k, x in move.items())
        np.testing.assert_allclose(slope, (up - down) / 2, 1e-5)


@slow
@pytest.mark.parametrize("maximum_likelihood", [False, True])
def test_a_differenced_likelihood_ends_at_the_true_length(maximum_likelihood):

    y = np.log(ssm.datasets.seatbelts()["drivers"].to_numpy())
    parts = c.trend(0.03, 0.001), c.seasonal(12, sd=0.004)
    model = ssm.zoo.structural(*parts, maximum_likelihood=maximum_likelihood)
    for length in (97, 111, 112):
        found = fit(model, y[:length])
        assert found.record.model.padded.is_padded
        plain = found.record.model.program
        expected = jax.jit(plain.log_joint)(found.params)
        np.testing.assert_allclose(found.objective[-1], expected, rtol=1e-8)
    if maximum_likelihood:
        peer = tsa.UnobservedComponents(y[:112], "lltrend", seasonal=12, use_exact_diffuse=True)
        variances = np.array([found.params["noise_sd"], 0.03, 0.001, 0.004]) ** 2
        np.testing.assert_allclose(found.objective[-1], peer.loglike(variances), rtol=1e-7)


def level(y):
    emit(y, positive("q"), 1.0)


def test_lengths_and_horizons_share_their_code_and_keep_their_answers():
    y = walk_data(32)
    fit(level, y[:17]).forecast(1)
    fit(level, y[:17]).states()
    for length, horizon in [(19, 2), (32, 6)]:
        seen = y[:length]
        found = fit(level, seen, num_starts=1)
        with CompilationCounter() as compiled:
            states, ahead = found.states(), found.forecast(horizon)
        assert compiled.count == 0
        q = found.params["q"]
        np.testing.assert_allclose(q, walk.best_q(seen, 1.0), rtol=1e-3)
        np.testing.assert_allclose(found.objective[-1], walk.log_likelihood(seen, q, 1.0))
        mean, cov = oracle.posterior(walk.dense(q, 1.0), seen)
        np.testing.assert_allclose(states["mean"], mean)
        variances = cov[-1, 0, -1, 0] + q * np.arange(1, horizon + 1) + 1
        np.testing.assert_allclose(ahead["sd"][:, 0] ** 2, variances)
        assert ahead["draws"].shape == (1000, horizon, 1)


def trend_by_length(y):
    slope = numpyro.param("slope", 0.0)  # at which the term is the same for any length
    emit(y, 1.0, 1.0, bias=ssm.per_step(slope * np.linspace(0, 1, len(y))[:, None]))


def family_by_length(y):
    z = numpyro.sample(
        "z",
        ssm.LinearDynamics(
            np.eye(1), noise_var=positive("q"), initial_cov=np.eye(1), num_steps=len(y)
        ),
    )
    family = lambda x: dist.Normal(x, 20 / len(y))  # noqa: E731
    numpyro.sample("y", ssm.GLMEmission(z, np.eye(1), family), obs=y)


SCHEDULE = np.arange(20.0)[:, None]


@pytest.mark.parametrize(
    "model",
    [
        trend_by_length,
        family_by_length,
        lambda y: emit(y, numpyro.sample("q", dist.HalfNormal(len(y))), 1.0),
        lambda y: emit(y, numpyro.sample("q", dist.Uniform(len(y), len(y) + 1)), 1.0),
        lambda y: emit(jnp.nan_to_num(y), positive("q"), 1.0),
        lambda y: emit(y - positive("shift"), 1.0, 1.0),
        lambda y: emit(y, positive("q"), 1.0, bias=ssm.per_step(SCHEDULE[: len(y)])),
        lambda y: numpyro.handlers.scale(level, 1 / len(y))(y),
        lambda y: (level(y), numpyro.factor("penalty", -len(y) * 1.0)),
    ],
)
def test_a_model_that_would_feel_the_rows_gets_none(model):

    def padded(model):
        data = (request := make_request(model)).read(walk_data(20), None)
        program = request.bind(data)
        return padded_program(model, data, program.at(program.trace.values()), False)

    assert padded(model) is None
    assert padded(level) is not None


def test_what_a_model_holds_for_later_steps_may_change():
    schedule = np.zeros((60, 1))

    def model(y):
        emit(y, 1.0, 1.0, bias=ssm.per_step(schedule[: len(y)]))

    found = fit(model, walk_data(20))
    before = found.forecast(2)["mean"]
    schedule[21] = 7
    np.testing.assert_allclose((found.forecast(2)["mean"] - before)[:, 0], [0, 7], atol=1e-9)


def test_padding_never_doubles_a_series_that_is_not_short():
    for length in range(17, 5000):
        assert length <= padded_length(length, False) < length + 16
        assert length <= padded_length(length, True) < 2 * length
