"""The Matérn component against a dense Gaussian process, whose kernel is Bessel's form."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import ssm_ppl as ssm
from ssm_ppl import components as c
from tests.program.walk import fit

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
# Two times repeat, two all but do, and one gap is long.
TIMES = np.sort([*RNG.uniform(0, 9, 14), 2.0, 2.0, 5.0, 5 + 1e-7, 300.0])
Y = RNG.normal(size=(len(TIMES), 2))


def kernel(order, length, left, right):
    x = np.maximum(np.sqrt(2 * order) * np.abs(left[:, None] - right) / length, 1e-30)
    return 2 ** (1 - order) / gamma(order) * x**order * kv(order, x)


def density(order, length, times, y):
    cov = 1.69 * kernel(order, length, times, times) + 0.16 * np.eye(len(times))
    return multivariate_normal(cov=cov).logpdf(y)


def process(order, length=1.7, **options):
    return ssm.zoo.structural(c.matern(order, length, 1.3), **{"noise_sd": 0.4} | options)


@pytest.mark.parametrize(
    "order", [pytest.param(0.5, marks=slow), pytest.param(1.5, marks=slow), 2.5]
)
def test_the_likelihood_at_uneven_times(order):
    found = fit(process(order), pd.Series(Y[:, 0], TIMES)).objective[-1]
    np.testing.assert_allclose(found, density(order, 1.7, TIMES, Y[:, 0]), atol=1e-8, rtol=0)


@slow
@pytest.mark.parametrize("order", [0.5, 1.5, 2.5])
def test_the_likelihood_on_a_grid_by_channel_and_by_trial(order):
    steps, lengths = np.arange(len(Y), dtype=float), np.array([2.0, 40.0])
    expected = sum(density(order, x, steps, y) for x, y in zip(lengths, Y.T, strict=True))
    np.testing.assert_allclose(
        fit(process(order, lengths), Y).objective, expected, atol=1e-8, rtol=0
    )
    trials = [pd.DataFrame(Y, TIMES), pd.DataFrame(Y[:7], 2 * TIMES[:7])]
    expected = sum(
        density(order, x, y.index.to_numpy(), y[i]) for i, x in enumerate(lengths) for y in trials
    )
    found = fit(process(order, lengths), trials).objective
    np.testing.assert_allclose(found, expected, atol=1e-8, rtol=0)


@slow
def test_it_predicts_at_any_times_and_learns_its_scale_in_any_unit():
    y, wanted = pd.Series(Y[:, 0], TIMES), np.array([-1.0, 2.0, 4.4, 301.0])
    cov, cross = (1.69 * kernel(1.5, 1.7, x, TIMES) for x in (TIMES, wanted))
    gain = cross @ np.linalg.inv(cov + 0.16 * np.eye(len(y)))
    found = fit(process(1.5), y).predict(times=wanted)
    np.testing.assert_allclose(found["mean"][:, 0], gain @ y, atol=1e-8)
    np.testing.assert_allclose(found["sd"][:, 0] ** 2, 1.85 - (gain * cross).sum(1), atol=1e-8)
    model, y = ssm.zoo.structural(c.level(0), c.matern()), (y / 3 + np.sin(TIMES))[:-1]
    one, other = fit(model, y).params, fit(model, (100 * y).set_axis(60 * y.index)).params
    np.testing.assert_allclose(other["matern_length_scale"], 60 * one["matern_length_scale"], 1e-3)
    np.testing.assert_allclose(other["matern_sd"], 100 * one["matern_sd"], 1e-3)


@slow
def test_counts_at_repeated_times_have_the_mode_of_a_dense_process():
    counts, cov = (
        np.random.default_rng(1).poisson(3, len(TIMES)),
        1.69 * kernel(1.5, 1.7, TIMES, TIMES),
    )
    mode = np.log(counts + 0.5)
    for _ in range(30):
        rates = np.exp(mode)
        mode = cov @ np.linalg.solve(cov + np.diag(1 / rates), mode + (counts - rates) / rates)
    found = fit(process(1.5, family="poisson", noise_sd=None), pd.Series(counts, TIMES)).states()
    np.testing.assert_allclose(found["mean"].sel(state="matern"), mode, atol=1e-6)


def test_what_moves_by_steps_is_refused_at_uneven_times():
    with pytest.raises(ValueError, match='"level" moves step by step'):
        fit(ssm.zoo.structural(c.level(), c.matern()), pd.Series(Y[:, 0], TIMES))
    with pytest.raises(ValueError, match="order must be one of"):
        c.matern(2)
