"""Each fast path beside the dense filter, which a transition marked `per_step` always takes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import ssm_ppl as ssm
from ssm_ppl import components as c
from ssm_ppl.filtering.linear import moving_average
from ssm_ppl.filtering.sparsity import multiplier
from tests.helpers import log_joint, solve

slow = pytest.mark.slow


def series(num_steps, period, share=0.0, width=1):
    rng = np.random.default_rng(0)
    y = np.resize(rng.normal(size=(period, width)), (num_steps, width)) + 50
    y += np.cumsum(0.2 * rng.normal(size=y.shape), 0) + rng.normal(size=y.shape)
    return np.where(rng.random(y.shape) < share, np.nan, y)


def value_and_gradient(parts, x, y, dense, diffuse=False, counts=False):
    def model(x, y):
        total = c.combine(*parts(x), y=np.log(y + 1) if counts else y, maximum_likelihood=diffuse)
        own = total.dynamics
        if dense:
            every = jnp.broadcast_to(own.transition, (len(y), *own.transition.shape))
            own = own.replace(
                transition=ssm.per_step(every), structure=None, separating_loadings=None
            )
        z = numpyro.sample("z", own)
        if counts:
            # As many channels as states keep the dense side in information form.
            extra = dense * own.event_shape[1]
            loadings = np.pad(total.loadings, ((0, extra), (0, 0))) if extra else total.loadings
            y = np.pad(y, ((0, 0), (0, extra)), constant_values=np.nan)
            numpyro.sample("y", ssm.PoissonEmission(z, loadings), obs=y)
        else:
            numpyro.sample("y", ssm.GaussianEmission(z, total.loadings, noise_var=x[0] ** 2), obs=y)

    handled = (ssm.handlers.laplace if counts else ssm.handlers.kalman)(model)
    return jax.jit(jax.value_and_grad(lambda logs: log_joint(handled, x * jnp.exp(logs), y)))


def assert_same(parts, x, y, **options):
    fast, dense = (value_and_gradient(parts, x, y, flag, **options) for flag in (False, True))
    for logs in np.vstack([0 * x, -14 * np.eye(len(x)), -14.0 * (np.arange(len(x)) > 0)]):
        for found, expected in zip(fast(logs), dense(logs), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-5, equal_nan=False)


def test_a_sparse_product_is_the_dense_one():
    rng = np.random.default_rng(0)
    mask = np.eye(12, k=1, dtype=bool) | np.eye(12, k=-2, dtype=bool)
    mask[3], mask[:, 7] = True, True
    A, X = rng.normal(size=(12, 12)) * mask, rng.normal(size=(12, 5))
    np.testing.assert_allclose(jax.jit(lambda A, X: multiplier(A, mask)(X))(A, X), A @ X)


@slow
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize(
    ("period", "num_steps", "share"), [(12, 144, 0), (12, 144, 0.1), (24, 1000, 0), (24, 1000, 0.1)]
)
def test_differencing(period, num_steps, share, diffuse, monkeypatch):
    name, calls = "gappy_log_density" if share else "complete_log_density", []
    real = getattr(moving_average, name)
    monkeypatch.setattr(moving_average, name, lambda *x: calls.append(x) or real(*x))
    parts = lambda x: (c.trend(x[1], x[2]), c.seasonal(period, sd=x[3]))  # noqa: E731
    x, y = np.array([1.0, 0.2, 0.01, 0.1]), series(num_steps, period, share)
    assert_same(parts, x, y, diffuse=diffuse)
    assert calls


SPARSE = {
    "damped": lambda x: (c.trend(x[1], x[2], True, 1 - x[3]), c.seasonal(12, sd=0.1)),
    "harmonics": lambda x: (c.level(x[1]), c.seasonal(52.18, 5, x[2]), c.cycle(9, 1 - x[3], 0.3)),
    "arima": lambda x: (c.arima((1, 1, 1), (1, 1, 1, 4), x[1], x[2], x[3], -0.5, sd=1.0),),
}


@slow
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("name", SPARSE)
def test_sparse_transitions(name, diffuse):
    assert_same(SPARSE[name], np.array([1.0, 0.2, 0.01, 0.1]), series(90, 12, 0.1), diffuse=diffuse)


@slow
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("width", [1, 3])
def test_channels_are_solved_apart(width, counts):
    parts = lambda x: (c.level(x[1]), c.seasonal(12, sd=x[0] * jnp.arange(1, width + 1) / 50))  # noqa: E731
    assert_same(parts, np.array([1.0, 0.2]), series(60, 12, 0.1, width).round(), counts=counts)


@slow
def test_traced_data_may_have_any_number_of_gaps():
    model = ssm.handlers.kalman(
        ssm.zoo.structural(c.level(0.2), c.seasonal(12, sd=0.1), noise_sd=1.0)
    )
    traced = jax.jit(lambda y: log_joint(model, y))
    for count in (0, 1, 11, 12, 15, 16, 60):
        y = series(100, 12)
        y[np.random.default_rng(count).choice(100, count, replace=False)] = np.nan
        np.testing.assert_allclose(traced(y), solve(model, y).step_terms().sum(), rtol=1e-9)


@slow
def test_a_season_that_is_never_seen_leaves_no_number():
    y = series(144, 12)
    y[3::12] = np.nan
    model = ssm.zoo.structural(c.level(), c.seasonal(12), maximum_likelihood=True)
    with pytest.warns(ssm.FitWarning, match="diffuse states"):
        assert np.isnan(log_joint(ssm.handlers.kalman(model), y))
    with pytest.raises(ValueError, match="does not determine the diffuse states"):
        ssm.fit(model, y, method="map", progress=False)


@slow
@pytest.mark.parametrize("widest", [1e4, 1e12])
def test_a_start_of_mixed_widths_keeps_its_digits(widest):
    y = series(96, 12) / 100

    def model(y):
        own = c.combine(c.level(0.01), c.seasonal(12, sd=0.01), y=y)
        start = np.diag([widest] + [1e-4] * 11)
        z = numpyro.sample(
            "z",
            ssm.LinearDynamics(
                own.dynamics.transition,
                noise_var=own.dynamics.noise_var,
                initial_cov=start,
                num_steps=96,
            ),
        )
        numpyro.sample("y", ssm.GaussianEmission(z, own.loadings, noise_var=1e-4), obs=y)

    solver = solve(ssm.handlers.kalman(model), y)
    np.testing.assert_allclose(solver.log_likelihood(), solver.step_terms().sum(), 0, 1e-6)
